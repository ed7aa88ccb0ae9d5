import type { ClusterStatus } from '@rangewave/client'
import { byId, element, mono, table } from './dom.js'
import { IDLE_LOAD, type Sample, sum } from './samples.js'
import { ago, boundText, peerName, plural, size, visible, whole } from './text.js'

type Tone = 'good' | 'warn' | 'bad'

const MOVE_NAMES = { nix: 'NIX', mig: 'MIG', vacate: 'vacate', join: 'join', leave: 'leave' }
const STATE_TONES = { up: 'good', leaving: 'warn', down: 'bad' }

export function showHealth(tone: Tone, text: string): void {
  const health = byId('health')
  health.className = `pill ${tone}`
  // A screen reader announces every change.
  if (health.textContent !== text) health.textContent = text
}

export function drawPanels(status: ClusterStatus, sample: Sample): void {
  showHealth(...healthOf(status))
  byId('figures').replaceChildren(...figures(status, sample))
  byId('notes').replaceChildren(...status.balance.notes.map((note) => element('li', '', visible(note, 400))))
  byId('peers').replaceChildren(peerTable(status))
  byId('moves').replaceChildren(moveTable(status))
}

function healthOf({ cluster, peers, ranges }: ClusterStatus): [Tone, string] {
  if (!cluster.available) return ['bad', 'Some keys are unavailable']
  const margin = cluster.tolerates > 0 ? `can lose ${plural(cluster.tolerates, 'peer')}` : 'cannot lose a peer'
  const down = peers.filter(({ state }) => state === 'down').length
  const short = ranges.filter(({ state }) => state === 'under-replicated').length
  if (down > 0) return ['warn', `${plural(down, 'peer')} down · ${margin}`]
  return short > 0
    ? ['warn', `${plural(short, 'range')} under-replicated · ${margin}`]
    : ['good', `Healthy · ${margin}`]
}

function figures({ cluster, peers, ranges, balance }: ClusterStatus, { evenLoad }: Sample): HTMLElement[] {
  const figure = (name: string, value: string, detail: string, tone = ''): HTMLElement =>
    element('div', '', element('dt', '', name), element('dd', tone, value, element('small', '', detail)))
  const up = peers.filter(({ state }) => state !== 'down').length
  const loadOf = (id: string): number => sum(ranges, ({ primary, load }) => (primary === id ? load : 0))
  const skew = Math.max(...peers.map(({ id }) => loadOf(id))) / evenLoad
  const policy = `${cluster.policy}${balance.paused ? ', paused' : ''}`
  return [
    figure('Load', whole(sum(ranges, ({ load }) => load)), 'keys a second'),
    evenLoad < IDLE_LOAD
      ? figure('Busiest peer', '–', 'the cluster is idle')
      : figure(
          'Busiest peer',
          `${skew.toFixed(1)}×`,
          'an even share of the load',
          skew > 2.5 ? 'bad' : skew > 1.6 ? 'warn' : 'good',
        ),
    figure(
      'Keys',
      whole(sum(ranges, ({ keys }) => keys)),
      `${size(sum(ranges, ({ bytes }) => bytes))} in ${plural(ranges.length, 'range')}`,
    ),
    figure('Peers up', `${up} of ${peers.length}`, `${plural(cluster.replicas, 'replica')} of each range`),
    figure(
      `Balancing (${policy})`,
      `${whole(balance.nix)} NIX · ${whole(balance.mig)} MIG`,
      `${plural(balance.keysMoved, 'key')} moved`,
    ),
  ]
}

function peerTable({ peers, ranges }: ClusterStatus): HTMLElement {
  const rows = peers.map(({ id, address, zone, state, load }) => {
    const copies = ranges.map(({ lo, primary, replicas }) => {
      const role = primary === id ? 'primary' : replicas.includes(id) ? 'follower' : 'none'
      return Object.assign(element('i', `copy ${role}`), { title: `${boundText(lo, 60)}: ${role}` })
    })
    const place = address.replace(/^\/\w+\/(.*)\/tcp\//, '$1:') + (zone ? ` (${zone})` : '')
    return [
      Object.assign(mono(peerName(id)), { title: id }),
      element('span', 'hint', visible(place, 80)),
      element('span', STATE_TONES[state], state),
      element('span', '', ...copies),
      whole(load),
    ]
  })
  return table(['Peer', 'Address', 'State', 'Copies', '>Keys/s'], rows)
}

function moveTable({ balance }: ClusterStatus): HTMLElement {
  if (balance.recent.length === 0) return element('p', 'hint', 'No keys have moved since these peers started.')
  const rows = balance.recent.map(({ reason, from, to, lo, keys, ageMs }) => [
    element('span', `tag ${reason}`, MOVE_NAMES[reason]),
    mono(`${peerName(from)} → ${peerName(to)}`),
    mono(boundText(lo, 18)),
    whole(keys),
    ago(ageMs),
  ])
  return table(['Move', 'Peers', 'Starting at', '>Keys', '>When'], rows)
}
