import type { PolicyName } from '../cluster/settings.js'
import { auto } from './auto.js'
import { crossesThreshold, fibbing } from './fibbing.js'
import { item } from './item.js'
import { mig, nix, nixmig } from './nixmig.js'
import type { Policy } from './plan.js'
import { blendedCostModel, KEYS_COST_MODEL, requestsCostModel } from './cost-model.js'

export const POLICY_BY_NAME: Readonly<Record<PolicyName, Policy>> = {
  auto: { costModel: blendedCostModel, starts: 'overloaded', plan: auto },
  nixmig: { costModel: requestsCostModel, starts: 'overloaded', plan: nixmig },
  nix: { costModel: requestsCostModel, starts: 'overloaded', plan: nix },
  mig: { costModel: requestsCostModel, starts: 'overloaded', plan: mig },
  item: { costModel: requestsCostModel, starts: 'periodically', plan: item },
  fibbing: { costModel: () => KEYS_COST_MODEL, starts: crossesThreshold, plan: fibbing },
  off: { costModel: requestsCostModel, starts: () => false, plan: () => Promise.resolve([]) },
}
