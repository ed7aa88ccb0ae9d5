import type { Model } from './model.js'

export type RegisterAction =
  | { type: 'read'; value: number | null }
  | { type: 'write'; value: number }
  | { type: 'cas'; from: number; to: number; swapped: boolean }

/** Jepsen's register, which starts empty. Histories of it with known verdicts test the checker. */
export const registerModel: Model<number | null, RegisterAction> = {
  initial: null,
  step(state, action) {
    switch (action.type) {
      case 'read':
        return action.value === state ? state : undefined
      case 'write':
        return action.value
      case 'cas':
        if (action.swapped !== (action.from === state)) return undefined
        return action.swapped ? action.to : state
    }
  },
  onlyReads: (action) => action.type === 'read' || (action.type === 'cas' && !action.swapped),
}
