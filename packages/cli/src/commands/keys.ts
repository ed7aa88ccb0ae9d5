import type { Conditions, Expiry } from '@rangewave/client'
import { RangewaveError, VALUE_BYTES_MAX } from '@rangewave/protocol'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { ttlOption } from '../arguments/durations.js'
import { addKeyOptions, keyOf, type KeyOptions } from '../arguments/keys.js'
import { consistencyOption, type ConsistencyOptions, examples, wholeNumber } from '../arguments/options.js'
import { jsonLine } from '../files/entry-formats.js'
import { readUpTo } from '../files/named-files.js'
import { No } from '../terminal/exit.js'
import { shorten } from '../terminal/format.js'
import { printResult, say, write } from '../terminal/output.js'
import { printable } from '../terminal/printable.js'

type WriteOptions = ClientOptions & KeyOptions & Conditions

async function readValue(): Promise<Buffer> {
  if (process.stdin.isTTY) say('Type the value, then Ctrl-D.')
  const value = await readUpTo(process.stdin, VALUE_BYTES_MAX)
  if (!value) throw new RangewaveError('TOO_LARGE', 'the value is over the limit of 1 MiB; split it over several keys')
  return value
}

async function put(keyText: string, valueText: string | undefined, options: WriteOptions & Expiry): Promise<void> {
  const key = keyOf(keyText, options)
  const value = valueText === undefined ? await readValue() : Buffer.from(valueText)
  const { ifVersion, ifAbsent, ttl } = options
  await printResult(options, await withClient(options, (db) => db.put(key, value, { ifVersion, ifAbsent, ttl })))
}

async function get(keyText: string, options: ClientOptions & KeyOptions & ConsistencyOptions): Promise<void> {
  const key = keyOf(keyText, options)
  const entry = await withClient(options, (db) => db.getEntry(key, { consistency: options.consistency }))
  if (!entry) throw new No(`there is no key "${shorten(keyText, 100)}"`)
  if (options.json) return write(jsonLine(entry))
  return write(process.stdout.isTTY ? printable(entry.value, '\n\t').replace(/\n?$/, '\n') : entry.value)
}

async function del(keyText: string, options: WriteOptions): Promise<void> {
  const key = keyOf(keyText, options)
  const result = await withClient(options, (db) => db.del(key, { ifVersion: options.ifVersion }))
  if (!result.deleted && !options.json) say(`There was no key "${shorten(keyText, 100)}" to delete.`)
  await printResult(options, result)
}

async function incr(keyText: string, by: number, options: ClientOptions & KeyOptions & Expiry): Promise<void> {
  const key = keyOf(keyText, options)
  const result = await withClient(options, (db) => db.increment(key, by, { ttl: options.ttl }))
  await printResult(options, result, [String(result.value)])
}

function integer(text: string): number {
  if (/^[+-]?\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text)
  throw new InvalidArgumentError('It must be a whole number, such as 5 or -1, within ±(2^53 - 1).')
}

function ifVersionOption(): Option {
  return new Option('--if-version <n>', 'only if the key has this version, else exit 1').argParser(wholeNumber(0))
}

export function register(program: Command): void {
  addKeyOptions(clientCommand(program, 'put <key> [value]'))
    .description('store a value; with none, read it from stdin')
    .addOption(ifVersionOption().conflicts('ifAbsent'))
    .option('--if-absent', 'only if the key does not exist, else exit 1')
    .addOption(ttlOption('the row expires after this long; without it, the row stays'))
    .addHelpText(
      'after',
      examples(
        'rangewave put fruit/apple red',
        'rangewave put logo < logo.png',
        'rangewave put session/42 alive --ttl 30',
        'rangewave put lock/report mine --if-absent --json',
        'rangewave put -- flags --verbose',
      ),
    )
    .action(put)

  addKeyOptions(clientCommand(program, 'get <key>'))
    .description("print a key's value; exit 1 if there is none")
    .addOption(consistencyOption())
    .addHelpText(
      'after',
      examples(
        'rangewave get fruit/apple',
        'rangewave get fruit/apple --json     with its version, and any time left',
        'rangewave get logo > logo.png        a file or pipe gets the exact bytes',
      ),
    )
    .action(get)

  addKeyOptions(clientCommand(program, 'del <key>'))
    .description('delete a key, if it exists')
    .addOption(ifVersionOption())
    .addHelpText('after', examples('rangewave del fruit/apple', 'rangewave del lock/report --if-version 7'))
    .action(del)

  addKeyOptions(clientCommand(program, 'incr <key>'))
    .description('add to a counter, and print its new value; an absent key counts as 0')
    .argument('[by]', 'a whole number, which may be negative', integer, 1)
    .addOption(ttlOption('a counter that this creates expires after this long; one that exists keeps its time'))
    .addHelpText(
      'after',
      examples('rangewave incr hits', 'rangewave incr stock/apple -3', 'rangewave incr rate/alice --ttl 60'),
    )
    .action(incr)
}
