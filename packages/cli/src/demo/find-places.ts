import type { Client, CreateIndexOptions, Entry } from '@rangewave/client'
import { fieldOf, numberOf, parseDocument, runsOf } from '@rangewave/protocol'
import { buildLine } from '../indexes/index-view.js'
import { counted, formatNumber } from '../terminal/format.js'
import { progressReporter } from '../terminal/output.js'
import { ROWS_SHOWN, rowLine, tell } from './tour.js'

const NAME_INDEX = 'names'
const LATITUDE_INDEX = 'by-lat'
const WORD_PREFIX_CHARS = 4

/**
 * Indexes the places under the prefix, and finds those like the one at `sampleKey` by name and by latitude. It skips a field
 * that the sample lacks, as a user's own file may. Gives the commands that repeat what it found.
 */
export async function findPlaces(db: Client<Uint8Array>, prefix: string, sampleKey: string): Promise<string[]> {
  const sample = parseDocument((await db.get(sampleKey)) ?? new Uint8Array())
  const name = fieldOf(sample, 'name')
  const word = typeof name === 'string' ? runsOf(name)[0]?.text : undefined
  const latitude = numberOf(fieldOf(sample, 'lat'))
  const commands: string[] = []
  if (word !== undefined) {
    const words = `${[...word].slice(0, WORD_PREFIX_CHARS).join('')}*`
    await build(db, NAME_INDEX, { prefix, text: ['name'] }, 'a word index on their names')
    await showMatches(`Names that match ${words}`, db.search(NAME_INDEX, words))
    commands.push(`search ${NAME_INDEX} '${words}'`)
  }
  if (latitude !== undefined) {
    const gte = Math.floor(latitude)
    const lt = gte + 1
    await build(db, LATITUDE_INDEX, { prefix, fields: ['lat'] }, 'a field index on their latitudes')
    await showMatches(`Latitudes from ${gte} to ${lt}`, db.query(LATITUDE_INDEX, { gte, lt }))
    commands.push(`query ${LATITUDE_INDEX} --gte ${gte} --lt ${lt}`)
  }
  if (commands.length === 0) await tell('', 'These rows have no field called name or lat, so the demo builds no index.')
  return commands
}

async function build(db: Client<Uint8Array>, name: string, options: CreateIndexOptions, what: string): Promise<void> {
  const startMs = performance.now()
  const report = progressReporter()
  await db.createIndex(name, { ...options, onProgress: (progress) => report(() => buildLine(name, progress)) })
  const seconds = ((performance.now() - startMs) / 1000).toFixed(1)
  await tell('', `For the rows under ${String(options.prefix)}, built ${what} in ${seconds} s.`)
}

async function showMatches(title: string, matches: AsyncIterable<Entry<Uint8Array>>): Promise<void> {
  const startMs = performance.now()
  const shown: string[] = []
  let rows = 0
  for await (const entry of matches) if (++rows <= ROWS_SHOWN) shown.push(rowLine(entry))
  await tell(title, ...shown, `  … ${counted(rows, 'row')} in ${formatNumber(performance.now() - startMs)} ms`)
}
