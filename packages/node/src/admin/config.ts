/**
 * Changes of the cluster-wide settings.
 *
 * 1. The peer that is asked gossips with every peer, and goes on only if most of them answer.
 * 2. It gives each change a serial above all that it now knows, and gossips with them again. They store it before they answer.
 * 3. Gossip brings it to the rest. Each primary then moves its own range toward the new settings.
 *
 * Invariant: peers that know the same changes have the same settings. While they differ nothing is unsafe, since settings
 * only say which moves to make, and each move is safe by itself.
 */
import {
  checkConfig,
  CONFIG_NAMES,
  type ConfigChange,
  GET_CONFIG,
  LEVEL_2,
  majorityOf,
  type PartialConfig,
  RangewaveError,
  SET_CONFIG,
  Settings,
  withConfig,
} from '@rangewave/protocol'
import { survey } from '../cluster/survey.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Server } from '../rpc/server.js'
import { KEYS } from '../store/layout.js'
import { checkRangeCount, notesOn } from './config-effects.js'

export function serveConfig(context: PeerContext, gossip: Gossip, server: Server): void {
  const { cluster, ports, settings, store } = context

  cluster.onChange((before) => {
    const { configChanges } = cluster.admin
    if (configChanges === before.configChanges) return
    for (const change of configChanges.filter((each) => !before.configChanges.includes(each))) {
      Object.assign(settings, withConfig(settings, change.config))
      ports.log.info({ setting: change.name, value: change.config[change.name] }, 'a setting has changed')
    }
    store.put(KEYS.settings, Settings.encode(settings))
  })

  function changesFor(config: PartialConfig): ConfigChange[] {
    const serial = 1 + Math.max(0, ...cluster.admin.configChanges.map((change) => change.serial))
    const names = CONFIG_NAMES.filter((name) => config[name] !== undefined)
    return names.map((name) => ({ name, serial, config: { [name]: config[name] } }))
  }

  server.handle(GET_CONFIG, async () => {
    await gossip.announce()
    return settings
  })

  server.handle(SET_CONFIG, async (config) => {
    checkConfig(config)
    const found = await survey(context)
    const peers = [...found.reports.keys()]
    const all = peers.length + found.down.length
    const answered = 1 + (await gossip.exchangeWith(peers))
    if (cluster.level < LEVEL_2) {
      throw new RangewaveError('REFUSED', 'changing a setting needs every peer to be upgraded; see `rangewave status`')
    }
    if (answered < majorityOf(all)) {
      const cause = `only ${answered} of ${all} peers answer, so nothing was changed`
      throw new RangewaveError('UNAVAILABLE', `${cause}; see \`rangewave status\``)
    }
    const before = { ...settings }
    checkRangeCount(before, withConfig(before, config), found)
    cluster.merge({ configChanges: changesFor(config) })
    const [others] = await Promise.all([gossip.exchangeWith(peers), store.synced()])
    if (1 + others < majorityOf(all)) {
      const cause = `only ${1 + others} of ${all} peers have stored the change, which may still spread`
      throw new RangewaveError('OUTCOME_UNKNOWN', `${cause}; see \`rangewave config get\``)
    }
    return { settings, notes: notesOn({ before, asked: withConfig(settings, config), now: settings }, found) }
  })
}
