import type { PolicyName } from '../cluster/settings.js'

import { crossesThreshold, fibbing } from './fibbing.js'
import { item } from './item.js'
import { mig, nix, nixmig } from './nixmig.js'
import type { Policy } from './plan.js'
import { KEYS_COST_MODEL, requestsCostModel } from './cost-model.js'

const OFF: Policy = { costModel: requestsCostModel, starts: () => false, plan: () => Promise.resolve([]) }

/** The waves that move one range a peer. `auto` has its own, which begin once every peer is upgraded. */
export const POLICY_BY_NAME: Readonly<Record<PolicyName, Policy>> = {
  auto: OFF,
  nixmig: { costModel: requestsCostModel, starts: 'overloaded', plan: nixmig },
  nix: { costModel: requestsCostModel, starts: 'overloaded', plan: nix },
  mig: { costModel: requestsCostModel, starts: 'overloaded', plan: mig },
  item: { costModel: requestsCostModel, starts: 'periodically', plan: item },
  fibbing: { costModel: () => KEYS_COST_MODEL, starts: crossesThreshold, plan: fibbing },
  off: OFF,
}
