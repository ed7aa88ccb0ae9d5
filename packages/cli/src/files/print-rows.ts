import type { Page } from '@rangewave/client'
import type { ExpiringEntry } from '@rangewave/protocol'
import { jsonLine, textLine } from './entry-formats.js'
import { printResult, say, write } from '../terminal/output.js'

export interface RowOptions {
  json?: boolean
  keysOnly?: boolean
}

/** Gives the function that turns a row into its line of output. */
export function rowFormat({ json, keysOnly }: RowOptions): (entry: ExpiringEntry) => string {
  const format = json ? jsonLine : textLine
  return keysOnly ? ({ key }) => format({ key }) : format
}

/** Prints a page's rows, and then the token for the next page if there is one. */
export async function printPage(page: Page<Uint8Array, Uint8Array>, options: RowOptions): Promise<void> {
  const { entries, nextPageToken } = page
  const format = rowFormat(options)
  for (const entry of entries) await write(format(entry))
  if (nextPageToken === undefined) return
  if (options.json) await printResult(options, { nextPageToken })
  else say(`There is more: --page-token ${nextPageToken}`)
}
