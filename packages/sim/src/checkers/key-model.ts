import type { Model } from './model.js'

export interface Condition {
  ifVersion?: number
  ifAbsent?: boolean
}

export interface KeyState {
  present: boolean
  /** Left out for a value that nobody reads. */
  value?: string
  /** Left out for a version that nobody learns. It is then some number above `highest`. */
  version?: number
  /** The highest version that the key is known to have had. */
  highest: number
}

export type KeyAction =
  /** Without a value, the key was absent. */
  | { type: 'read'; value?: string; version?: number }
  /** `follows` is a lower version that the key is known to have had, so it must have come first. */
  | { type: 'put'; condition: Condition; value?: string; version?: number; follows?: number }
  | { type: 'del'; condition: Condition }
  | { type: 'conditionFailed'; condition: Condition }

/** One key of the store. Its versions strictly rise, also across a delete. */
export const keyModel: Model<KeyState, KeyAction> = {
  initial: { present: false, highest: -1 },
  step(state, action) {
    if (action.type === 'read') return shows(state, action.value, action.version) ? state : undefined
    if (action.type === 'conditionFailed') return mayFail(state, action.condition) ? state : undefined
    if (!mayHold(state, action.condition)) return undefined
    const highest = action.condition.ifVersion ?? state.highest
    if (action.type === 'del') return { present: false, highest }
    const { value, version, follows = highest } = action
    if (follows > highest || (version !== undefined && version <= highest)) return undefined
    return { present: true, value, version, highest: version ?? highest }
  },
  onlyReads: ({ type }) => type === 'read' || type === 'conditionFailed',
}

function shows(state: KeyState, value: string | undefined, version: number | undefined): boolean {
  if (value === undefined) return !state.present
  return value === state.value && (version === undefined || version === state.version)
}

function mayHold({ present, version, highest }: KeyState, { ifVersion, ifAbsent }: Condition): boolean {
  if (ifAbsent && present) return false
  if (ifVersion === undefined) return true
  return present && (version === undefined ? ifVersion > highest : ifVersion === version)
}

function mayFail({ present, version }: KeyState, { ifVersion, ifAbsent }: Condition): boolean {
  return (ifAbsent === true && present) || (ifVersion !== undefined && ifVersion !== version)
}
