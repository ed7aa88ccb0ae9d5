import type { ClusterStatus } from '@rangewave/client'
import { sum } from '@rangewave/protocol'
import { storedBy } from '../bench/served.js'
import { counted, formatBytes, formatNumber, shorten } from './format.js'
import { printable } from './printable.js'
import { bar, table } from './table.js'

const BOUND_CHARS_MAX = 22
const RANGES_SHOWN_MAX = 16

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

/** Of many ranges it shows those in trouble, then the busiest and the largest. They stay in key order. */
function rangeTable({ ranges: all }: ClusterStatus): string[] {
  const trouble = ({ state }: (typeof all)[number]): number => ['ok', 'under-replicated', 'unavailable'].indexOf(state)
  const ranked = all.toSorted(
    (a, b) => trouble(b) - trouble(a) || Math.round(b.load) - Math.round(a.load) || b.bytes - a.bytes,
  )
  const shown = new Set(ranked.slice(0, RANGES_SHOWN_MAX))
  const ranges = all.filter((range) => shown.has(range))
  const others = counted(all.length - ranges.length, 'other range')
  const loadMost = Math.max(1, ...ranges.map(({ load }) => load))
  const bytesMost = Math.max(...ranges.map(({ bytes }) => bytes))
  const lines = table(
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
      [
        range.state === 'ok' ? '' : range.state,
        range.moving ? 'moving' : '',
        range.learners.length > 0 ? counted(range.learners.length, 'more copy', 'more copies') : '',
      ]
        .filter(Boolean)
        .join(', '),
    ]),
  )
  return ranges.length < all.length ? [...lines, `… and ${others}, no busier. --json lists them all.`] : lines
}

function peerTable(status: ClusterStatus): string[] {
  const { peers, ranges } = status
  const stored = storedBy(status)
  const zones = peers.some(({ zone }) => zone) ? 'ZONE' : ''
  return table(
    ['PEER', 'ADDRESS', 'STATE', '>LEADS', '>COPIES', '>STORED', '>KEYS/S', '>SERVED', zones],
    peers.map(({ id, address, relayed, relays, state, copies, load, served, zone }, index) => [
      shortId(id),
      relayed ? `relayed${relays.length > 0 ? ` by ${relays.map(shortId).join(', ')}` : ''}` : address,
      state,
      ...[ranges.filter(({ primary }) => primary === id).length, copies].map(formatNumber),
      formatBytes(stored[index] ?? 0),
      ...[load, served].map(formatNumber),
      zone,
    ]),
  )
}

function progress({ copies, bytesLeft, bytesPerSecond, secondsLeft }: NonNullable<ClusterStatus['copying']>): string {
  const pace =
    secondsLeft === undefined ? '' : `, about ${formatNumber(secondsLeft)} s at ${formatBytes(bytesPerSecond)}/s`
  return `Making ${counted(copies, 'copy', 'copies')}: ${formatBytes(bytesLeft)} left${pace}.`
}

function health({ cluster, peers, ranges, warnings, copying }: ClusterStatus): string[] {
  const down = peers.filter(({ state }) => state === 'down')
  const short = ranges.filter(({ state }) => state === 'under-replicated')
  const exposed = peers.filter(({ relayed, relays }) => relayed && relays.length === 1)
  return [
    down.length > 0 &&
      `${counted(down.length, 'peer is', 'peers are')} down: ${down.map(({ id }) => shortId(id)).join(', ')}.`,
    short.length > 0 && `${counted(short.length, 'range is', 'ranges are')} under-replicated.`,
    exposed.length > 0 &&
      `${counted(exposed.length, 'relayed peer has', 'relayed peers have')} only one relay: ${exposed.map(({ id }) => shortId(id)).join(', ')}.`,
    copying !== undefined && progress(copying),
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
