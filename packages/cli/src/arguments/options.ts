import type { ReadOptions } from '@rangewave/client'
import { invalid } from '@rangewave/protocol'
import { type Command, InvalidArgumentError, Option } from 'commander'

/** An option that `RANGEWAVE_<OPTION>` can also set. */
export function envOption(flags: string, description: string): Option {
  const option = new Option(flags, description)
  return option.env(`RANGEWAVE_${option.name().toUpperCase().replaceAll('-', '_')}`)
}

/** The value of a switch made by `envOption`. Commander alone would take `RANGEWAVE_INSECURE=false` for true. */
export function switchValue(command: Command, name: string): boolean {
  const variable = command.options.find((option) => option.attributeName() === name)?.envVar
  if (variable === undefined || command.getOptionValueSource(name) !== 'env')
    return command.getOptionValue(name) === true
  const text = process.env[variable] ?? ''
  if (/^(1|true|yes|on)$/i.test(text)) return true
  if (/^(0|false|no|off)$/i.test(text)) return false
  throw invalid(`${variable} must be true or false`)
}

export function wholeNumber(least: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text)) && Number(text) >= least) return Number(text)
    throw new InvalidArgumentError(`It must be a whole number, ${least} or more.`)
  }
}

export function positiveNumber(text: string): number {
  if (Number.isFinite(Number(text)) && Number(text) > 0) return Number(text)
  throw new InvalidArgumentError('It must be a number above 0.')
}

export function list(text: string): string[] {
  const items = text.split(',').flatMap((item) => item.trim() || [])
  if (items.length === 0) throw new InvalidArgumentError('It must name at least one.')
  return items
}

/** For `addHelpText('after', …)`. */
export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`
}

export type ConsistencyOptions = Pick<ReadOptions, 'consistency'>

export function consistencyOption(): Option {
  return new Option('--consistency <level>', 'stale may read any copy, and so miss recent writes')
    .choices(['linearizable', 'stale'])
    .default('linearizable')
}
