import {
  applyCommand,
  applyMembership,
  Command,
  type LogEntry,
  type Prefetched,
  type RangeContents,
  prefetch,
  needsPrefetch,
  type Result,
} from '@rangewave/protocol'

export interface Applied {
  commands: Command[]
  results: Result[]
}

/**
 * Applies the entry after the last one applied, in one tick. An entry that must read rows first gives
 * a promise of that step instead, and changes nothing until the step is called.
 */
export function applyEntry(range: RangeContents, entry: LogEntry): Applied | Promise<() => Applied> {
  const commands = entry.commands.map((command) => Command.decode(command))
  const apply = (prefetched: Prefetched): Applied => {
    if (entry.membership) applyMembership(range, entry.membership)
    const results = commands.map((command) => applyCommand(range, command, prefetched))
    range.state.applied++
    return { commands, results }
  }
  const [first] = commands
  const last = commands.at(-1)
  return last && needsPrefetch(last)
    ? prefetch(range, last, first?.type === 'tick' ? first.clockMs : undefined).then(
        (prefetched) => () => apply(prefetched),
      )
    : apply({})
}
