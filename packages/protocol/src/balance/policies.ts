import type { PolicyName } from '../cluster/settings.js'
import { auto } from './auto.js'
import { crossesThreshold, fibbing } from './fibbing.js'
import { item } from './item.js'
import { mig, nix, nixmig } from './nixmig.js'
import type { Policy } from './plan.js'
import { blendedScale, KEYS_SCALE, requestsScale } from './scale.js'

export const POLICY_BY_NAME: Readonly<Record<PolicyName, Policy>> = {
  auto: { scale: blendedScale, starts: 'overloaded', plan: auto },
  nixmig: { scale: requestsScale, starts: 'overloaded', plan: nixmig },
  nix: { scale: requestsScale, starts: 'overloaded', plan: nix },
  mig: { scale: requestsScale, starts: 'overloaded', plan: mig },
  item: { scale: requestsScale, starts: 'periodically', plan: item },
  fibbing: { scale: () => KEYS_SCALE, starts: crossesThreshold, plan: fibbing },
  off: { scale: requestsScale, starts: () => false, plan: () => Promise.resolve([]) },
}
