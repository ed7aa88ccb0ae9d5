// The values that release 0.1.0 encodes in `word` fields. A word exists only as a type, so constants.test.ts has the
// compiler check this file. Words may be added to a field, and none may go.
import type { HandoffReason, Infer, LeaderPreference, OUTCOME, PolicyName, Side, Status } from '@rangewave/protocol'

export const RELEASED_WORDS = [
  ['left', 'right'] satisfies Side[],
  ['wants', 'accepts', 'declines'] satisfies LeaderPreference[],
  ['join', 'leave', 'nix', 'vacate', 'mig'] satisfies HandoffReason[],
  ['auto', 'nixmig', 'nix', 'mig', 'item', 'fibbing', 'off'] satisfies PolicyName[],
  ['pending', 'committed', 'aborted'] satisfies Infer<typeof OUTCOME.output>['outcome'][],
  ['up', 'leaving', 'down'] satisfies Status['peers'][number]['state'][],
  ['ok', 'under-replicated', 'unavailable'] satisfies Status['ranges'][number]['state'][],
]
