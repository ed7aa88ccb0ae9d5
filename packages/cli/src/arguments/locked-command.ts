import { invalid } from '@rangewave/protocol'
import { shorten } from '../terminal/format.js'

export const LOCK_USAGE = 'rangewave lock KEY [OPTIONS] -- COMMAND…'

export interface LockedCommand {
  key: string
  program: string
  args: string[]
}

/** Splits the operands of `lock` at `--`. Commander drops the first `--`, so `argv` must show where it stood. */
export function splitLockOperands(operands: string[], argv: string[]): LockedCommand {
  const refuse = (cause: string): Error => invalid(`${cause}; write: ${LOCK_USAGE}`)
  if (!argv.includes('--'))
    throw refuse(operands.length > 1 ? 'there is no -- before the command' : 'there is no command')
  const after = argv.slice(argv.indexOf('--') + 1)
  const before = operands.slice(0, operands.length - after.length)
  // A key that starts with a dash has a `--` of its own, as in `lock -- -key -- command`.
  if (before.length === 0 && after[1] === '--') before.push(...after.splice(0, 2).slice(0, 1))
  const [key, extra] = before
  const [program, ...args] = after
  if (key === undefined) throw refuse('there is no key before --')
  if (extra !== undefined) throw refuse(`only the key goes before --, but "${shorten(extra, 100)}" is there too`)
  if (!program) throw refuse('there is no command after --')
  if (program.startsWith('-')) throw refuse(`"${shorten(program, 100)}" is no program, and options go before --`)
  return { key, program, args }
}
