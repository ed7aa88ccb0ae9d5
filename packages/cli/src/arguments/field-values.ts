import type { QueryOptions } from '@rangewave/client'
import { type FieldValue, invalid, isFieldValue } from '@rangewave/protocol'
import type { Command } from 'commander'
import { shorten } from '../terminal/format.js'

export interface FieldValueOptions {
  eq?: string[]
  gt?: string
  gte?: string
  lt?: string
  lte?: string
  jsonValues?: boolean
}

/** Adds `[values...]` and the options that `fieldValuesOf` reads. */
export function addFieldValues(command: Command): Command {
  return command
    .argument('[values...]', "what the index's first fields must equal, in their order")
    .option('--eq <value>', 'the same as a VALUE; repeat it for each field', append)
    .option('--gt <value>', 'the next field is above this')
    .option('--gte <value>', 'the next field is at least this')
    .option('--lt <value>', 'the next field is below this')
    .option('--lte <value>', 'the next field is at most this')
    .option('--json-values', 'values are JSON: true, null, "text", or a number that finds all its spellings')
}

/** With no values, `eq` is left undefined, so that a page token can supply its own. */
export function fieldValuesOf(values: string[], options: FieldValueOptions): QueryOptions {
  if (values.length > 0 && options.eq) throw invalid('give values as arguments or with --eq, not both')
  const valueOf = (text: string): FieldValue => (options.jsonValues ? parseJsonValue(text) : text)
  const eq = (values.length > 0 ? values : options.eq)?.map(valueOf)
  const [gt, gte, lt, lte] = [options.gt, options.gte, options.lt, options.lte].map((text) =>
    text === undefined ? undefined : valueOf(text),
  )
  return { eq, gt, gte, lt, lte }
}

function append(value: string, earlier: string[] = []): string[] {
  return [...earlier, value]
}

function parseJsonValue(text: string): FieldValue {
  try {
    const value: unknown = JSON.parse(text)
    if (isFieldValue(value)) return value
  } catch {
    // Text that is not JSON gets the same message as an array or an object.
  }
  throw invalid(
    `with --json-values, a value is a number, true, false, null or text in double quotes, not '${shorten(text, 100)}'`,
  )
}
