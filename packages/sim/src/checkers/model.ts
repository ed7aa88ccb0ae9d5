/** What an object would do if it took one action at a time. States and actions are plain JSON data. */
export interface Model<State, Action> {
  initial: State
  /** The next state, or `undefined` if the action could not have had its result in this one. */
  step(state: State, action: Action): State | undefined
  /** True only if the action changes no state in which it is possible. */
  onlyReads(action: Action): boolean
}

export interface Operation<Action> {
  /** What was asked and answered. If the outcome is unknown, what it does should it take effect. */
  action: Action
  start: number
  /** `Infinity` if the outcome is unknown: it may take effect at any time after its start, or never. */
  end: number
  /** How an explanation names it. By default, its action and times. */
  describe?: () => string
}
