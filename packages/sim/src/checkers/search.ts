import type { Model, Operation } from './model.js'

/** An operation, with one `kind` for all that have the same action. */
export interface Item<Action> {
  readonly operation: Operation<Action>
  readonly index: number
  readonly kind: number
}

/** The start of a linearization. */
export interface Prefix<State, Action> {
  readonly state: State
  /** What may come next: the unplaced operations that started by `horizon`, which is the first of their ends. */
  readonly open: readonly Item<Action>[]
  readonly horizon: number
  /** How many of the completed operations are placed or open. */
  readonly started: number
  /** A bit for each placed operation of unknown outcome. */
  readonly spent: bigint
  readonly last?: { operation: Operation<Action>; before: Prefix<State, Action> }
}

export type Outcome<State, Action> =
  { verdict: 'linearizable' } | { verdict: 'violation' | 'undecided'; furthest: Prefix<State, Action> }

/** Holds a search to a few hundred megabytes. */
const PREFIXES_MAX = 1_000_000

/**
 * The depth-first search of Wing and Gong ("Testing and Verifying Concurrent Objects") with the memo of Lowe
 * ("Testing for Linearizability"), on a stack of its own. Four rules cut it down, and none loses a linearization:
 *
 * - A read that fits now is placed now.
 * - Of open operations with the same action, the one that ends first goes first.
 * - Unknown operations with the same action are spent in the order of their starts.
 * - A prefix is dropped if another reached the same point and state with a subset of its unknown operations.
 */
export class Search<State, Action> {
  private readonly completed: Item<Action>[] = []
  private readonly unknownByKind = new Map<number, { operation: Operation<Action>; bit: bigint }[]>()
  private readonly reached = new Map<string, bigint[]>()
  private readonly stack: { prefix: Prefix<State, Action>; guessing: boolean }[] = []
  private prefixes = 0

  /** If `lenient`, an unknown operation may take effect any number of times, so only a violation is final. */
  constructor(
    private readonly model: Model<State, Action>,
    operations: readonly Operation<Action>[],
    lenient: boolean,
  ) {
    const kinds = new Map<string, number>()
    let bit = lenient ? 0n : 1n
    for (const operation of operations.toSorted((a, b) => a.start - b.start)) {
      const text = JSON.stringify(operation.action)
      const kind = kinds.get(text) ?? kinds.size
      kinds.set(text, kind)
      if (operation.end !== Infinity) {
        this.completed.push({ operation, kind, index: this.completed.length })
      } else if (!model.onlyReads(operation.action)) {
        this.unknownByKind.set(kind, [...(this.unknownByKind.get(kind) ?? []), { operation, bit }])
        bit <<= 1n
      }
    }
  }

  run(): Outcome<State, Action> {
    let furthest: Prefix<State, Action> = { state: this.model.initial, spent: 0n, ...this.admit([], 0) }
    this.visit(furthest)
    for (let task = this.stack.pop(); task; task = this.stack.pop()) {
      const { prefix, guessing } = task
      if (prefix.open.length === 0) return { verdict: 'linearizable' }
      if (prefix.horizon > furthest.horizon) furthest = prefix
      if (this.prefixes > PREFIXES_MAX) return { verdict: 'undecided', furthest }
      if (guessing) this.placeUnknown(prefix)
      else if (!this.placeRead(prefix)) this.placeWrites(prefix)
    }
    return { verdict: 'violation', furthest }
  }

  private placeRead(prefix: Prefix<State, Action>): boolean {
    const { model } = this
    const read = prefix.open.find(
      ({ operation: { action } }) => model.onlyReads(action) && model.step(prefix.state, action) !== undefined,
    )
    if (read) this.place(prefix, read, prefix.state)
    return read !== undefined
  }

  private placeWrites(prefix: Prefix<State, Action>): void {
    // Under the writes on the stack: an unknown operation is tried only when none of them leads anywhere.
    if (this.unknownByKind.size > 0) this.stack.push({ prefix, guessing: true })
    const firstOfKind = new Map<number, Item<Action>>()
    for (const item of prefix.open.toSorted((a, b) => a.operation.end - b.operation.end)) {
      if (!firstOfKind.has(item.kind)) firstOfKind.set(item.kind, item)
    }
    for (const item of [...firstOfKind.values()].reverse()) {
      const state = this.model.step(prefix.state, item.operation.action)
      if (state !== undefined) this.place(prefix, item, state)
    }
  }

  private placeUnknown(before: Prefix<State, Action>): void {
    for (const alike of this.unknownByKind.values()) {
      const next = alike.find(({ bit }) => (before.spent & bit) === 0n)
      if (!next || next.operation.start > before.horizon) continue
      const { operation, bit } = next
      const state = this.model.step(before.state, operation.action)
      if (state !== undefined) this.visit({ ...before, state, spent: before.spent | bit, last: { operation, before } })
    }
  }

  private place(before: Prefix<State, Action>, item: Item<Action>, state: State): void {
    const rest = before.open.filter((other) => other !== item)
    const last = { operation: item.operation, before }
    this.visit({ state, spent: before.spent, last, ...this.admit(rest, before.started) })
  }

  private admit(open: Item<Action>[], started: number): Pick<Prefix<State, Action>, 'open' | 'horizon' | 'started'> {
    let horizon = open.reduce((first, { operation }) => Math.min(first, operation.end), Infinity)
    for (
      let item = this.completed[started];
      item && item.operation.start <= horizon;
      item = this.completed[++started]
    ) {
      open.push(item)
      horizon = Math.min(horizon, item.operation.end)
    }
    return { open, horizon, started }
  }

  private visit(prefix: Prefix<State, Action>): void {
    // The open operations fix the horizon, and with it which others are placed.
    const point = prefix.open.map(({ index }) => index).join() + ' ' + JSON.stringify(prefix.state)
    const earlier = this.reached.get(point) ?? []
    if (earlier.some((spent) => (spent & prefix.spent) === spent)) return
    this.reached.set(point, [...earlier.filter((spent) => (spent & prefix.spent) !== prefix.spent), prefix.spent])
    this.prefixes++
    this.stack.push({ prefix, guessing: false })
  }
}
