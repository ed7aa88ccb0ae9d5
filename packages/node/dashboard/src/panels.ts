import type { ClusterStatus } from '@rangewave/client'
import { byId, element, mono, table } from './dom.js'
import { IDLE_LOAD, type Sample, sum } from './samples.js'
import { ago, boundText, peerName, plural, size, visible, whole } from './text.js'

type Tone = 'good' | 'warn' | 'bad'

const MOVE_NAMES = {
  nix: 'NIX',
  mig: 'MIG',
  vacate: 'vacate',
  join: 'join',
  leave: 'leave',
  fold: 'fold',
  lead: 'lead',
  copy: 'copy',
}
/** With more ranges than this, a peer's copies are counted and not drawn. */
const COPIES_DRAWN_MAX = 32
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
  byId('notes').replaceChildren(
    ...[...copyingNotes(status), ...status.balance.notes].map((note) => element('li', '', visible(note, 400))),
  )
  byId('peers').replaceChildren(peerTable(status))
  byId('moves').replaceChildren(moveTable(status))
}

function copyingNotes({ copying }: ClusterStatus): string[] {
  const time = copying?.secondsLeft === undefined ? '' : `, about ${whole(copying.secondsLeft)} s`
  return copying ? [`Copying ${plural(copying.copies, 'range')}: ${size(copying.bytesLeft)} left${time}`] : []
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
  const skew = Math.max(...peers.map(({ load }) => load)) / evenLoad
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
      `${plural(balance.keysMoved, 'key')} (${size(balance.bytesMoved)}) moved`,
    ),
  ]
}

function peerTable({ peers, ranges }: ClusterStatus): HTMLElement {
  const rows = peers.map(({ id, address, zone, state, load }) => {
    const roles = ranges.map(({ lo, primary, replicas, learners }) => {
      const holds = replicas.includes(id) || learners.includes(id)
      return { lo, role: primary === id ? 'primary' : holds ? 'follower' : 'none' }
    })
    const count = (wanted: string): string => whole(roles.filter(({ role }) => role === wanted).length)
    const copies =
      ranges.length > COPIES_DRAWN_MAX
        ? [`leads ${count('primary')}, follows ${count('follower')}`]
        : roles.map(({ lo, role }) =>
            Object.assign(element('i', `copy ${role}`), { title: `${boundText(lo, 60)}: ${role}` }),
          )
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
  if (balance.recent.length === 0) return element('p', 'hint', 'Nothing has moved since these peers started.')
  const rows = balance.recent.map(({ reason, from, to, lo, keys, ageMs }) => [
    element('span', `tag ${reason === 'copy' ? 'copy-sent' : reason}`, MOVE_NAMES[reason]),
    mono(`${peerName(from)} → ${peerName(to)}`),
    mono(boundText(lo, 18)),
    whole(keys),
    ago(ageMs),
  ])
  return table(['Move', 'Peers', 'Starting at', '>Keys', '>When'], rows)
}
