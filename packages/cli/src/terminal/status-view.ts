import type { ClusterStatus } from '@rangewave/client'
import { sum } from '@rangewave/protocol'
import { counted, formatBytes, formatNumber, shorten } from './format.js'
import { printable } from './printable.js'
import { bar, table } from './table.js'

const BOUND_CHARS_MAX = 22

/** Peer ids all start alike, so their ends tell them apart. */
export function shortId(id: string): string {
  return id.slice(-6)
}

function bound(hex: string): string {
  return `"${shorten(printable(Buffer.from(hex, 'hex')), BOUND_CHARS_MAX)}"`
}

export function describeSpan(lo: string, hi: string | null | undefined): string {
  return `from ${lo ? bound(lo) : 'the start'} to ${hi ? bound(hi) : 'the end'}`
}

function rangeTable({ ranges }: ClusterStatus): string[] {
  const loadMost = Math.max(1, ...ranges.map(({ load }) => load))
  const bytesMost = Math.max(...ranges.map(({ bytes }) => bytes))
  return table(
    ['RANGE FROM', 'PRIMARY', '>COPIES', '>KEYS', 'SIZE', '>', 'LOAD', '>KEYS/S', ''],
    ranges.map((range) => [
      range.lo ? bound(range.lo) : '(start)',
      range.primary ? shortId(range.primary) : 'none',
      String(range.replicas.length),
      formatNumber(range.keys),
      bar(range.bytes, bytesMost),
      formatBytes(range.bytes),
      bar(range.load, loadMost),
      formatNumber(range.load),
      [range.state === 'ok' ? '' : range.state, range.moving ? 'moving' : ''].filter(Boolean).join(', '),
    ]),
  )
}

function peerTable({ peers }: ClusterStatus): string[] {
  return table(
    ['PEER', 'ADDRESS', 'STATE', '>COPIES', '>KEYS/S', '>SERVED', peers.some(({ zone }) => zone) ? 'ZONE' : ''],
    peers.map(({ id, address, state, copies, load, served, zone }) => [
      shortId(id),
      address,
      state,
      ...[copies, load, served].map(formatNumber),
      zone,
    ]),
  )
}

function health({ cluster, peers, ranges, warnings }: ClusterStatus): string[] {
  const down = peers.filter(({ state }) => state === 'down')
  const short = ranges.filter(({ state }) => state === 'under-replicated')
  return [
    down.length > 0 &&
      `${counted(down.length, 'peer is', 'peers are')} down: ${down.map(({ id }) => shortId(id)).join(', ')}.`,
    short.length > 0 && `${counted(short.length, 'range is', 'ranges are')} under-replicated.`,
    ...warnings.map((warning) => `Warning: ${warning}`),
    cluster.available
      ? `The cluster can take ${cluster.tolerates > 0 ? counted(cluster.tolerates, 'peer failure') : 'no peer failure'}.`
      : 'Some keys are unavailable. Start the peers that are down, or if they are gone for good, run: rangewave recover',
  ].filter((line) => line !== false)
}

export function statusLines(status: ClusterStatus): string[] {
  const { cluster, peers, ranges, balance } = status
  const up = peers.filter(({ state }) => state !== 'down').length
  const data = `${counted(sum(ranges.map(({ keys }) => keys)), 'key')} (${formatBytes(sum(ranges.map(({ bytes }) => bytes)))})`
  const moves = `${formatNumber(balance.nix)} NIX, ${formatNumber(balance.mig)} MIG`
  const moved = `${counted(balance.keysMoved, 'key')} (${formatBytes(balance.bytesMoved)}) moved`
  return [
    `${up} of ${counted(peers.length, 'peer')} up, ${data} in ${counted(ranges.length, 'range')}, replicas ${cluster.replicas}.`,
    ...health(status),
    '',
    ...rangeTable(status),
    '',
    ...peerTable(status),
    '',
    `Balancing: ${cluster.policy}${balance.paused ? ', paused' : ''}. ${moves}, ${moved}.`,
    ...balance.notes,
  ]
}
