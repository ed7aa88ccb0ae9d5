import { BatchConditionError } from '@rangewave/client'
import type { Command } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { examples } from '../arguments/options.js'
import { openInput } from '../files/named-files.js'
import { No } from '../terminal/exit.js'
import { printResult, say, write } from '../terminal/output.js'
import { printable } from '../terminal/printable.js'

const LINES = `
Each line is one operation. Any may have "ifVersion" or "ifAbsent", and "ttl" is in milliseconds:
  {"type":"check","key":"config","ifVersion":7}
  {"type":"put","key":"job/2","value":"new","ifAbsent":true,"ttl":60000}
  {"type":"del","key":"job/1"}`

async function batch(file: string | undefined = '-', options: ClientOptions & { encoding?: string }): Promise<void> {
  const input = openInput(file)
  if (file === '-' && process.stdin.isTTY) say('Type one operation a line, then Ctrl-D.')
  const { readBatch } = await import('../files/read-batch.js')
  const lines = await readBatch(input.stream, options.encoding)
  if (lines.length === 0) say('The batch holds no operation.')
  const operations = lines.map(({ operation }) => operation)
  const { versions } = await withClient(options, (db) => db.batch(operations)).catch((error: unknown) => {
    throw error instanceof BatchConditionError ? new No(`line ${lines[error.index]?.line}: ${error.message}`) : error
  })
  if (options.json) return printResult(options, { versions })
  const puts = operations.map(({ key }, index) => (versions[index] ? `${printable(key)}\t${versions[index]}\n` : ''))
  await write(puts.join(''))
}

export function register(program: Command): void {
  clientCommand(program, 'batch [file]')
    .description('apply puts, deletions and checks from JSON Lines, all or none; with no file, read stdin')
    .option('--encoding <encoding>', 'such as windows-1252; UTF-8 and UTF-16 need no flag')
    .addHelpText('after', LINES)
    .addHelpText('after', examples('rangewave batch changes.jsonl', 'make-changes | rangewave batch --json'))
    .action(batch)
}
