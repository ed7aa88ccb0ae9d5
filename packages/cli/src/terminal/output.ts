import { fileError } from '@rangewave/client'
import { printable, printableJson } from './printable.js'

const CHUNK_CHARS = 64 * 1024

let progressShown = false

/** Stdout's reader has had enough, as `head` does. It is no failure. */
export class ReaderGone extends Error {}

// A failed write reports to its callback. Unheard, the event would end the process with a stack trace.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined)

/** Writes to stdout as it is, and waits for a slow reader. */
export function write(data: string | Uint8Array): Promise<void> {
  if (process.stdout.isTTY) clearProgress()
  return new Promise((resolve, reject) => {
    process.stdout.write(data, (error?: NodeJS.ErrnoException | null) => {
      if (error) reject(error.code === 'EPIPE' ? new ReaderGone() : fileError('write to stdout', error))
      else resolve()
    })
  })
}

/** Writes one formatted line for each item, many to a system call. */
export async function writeEach<Item>(items: AsyncIterable<Item>, format: (item: Item) => string): Promise<void> {
  let chunk = ''
  const flush = async (): Promise<void> => {
    const full = chunk
    chunk = ''
    if (full) await write(full)
  }
  try {
    for await (const item of items) {
      chunk += format(item)
      if (chunk.length >= CHUNK_CHARS) await flush()
    }
  } finally {
    await flush()
  }
}

export function printLines(lines: string[]): Promise<void> {
  return write(lines.map((line) => `${printable(line)}\n`).join(''))
}

/** A command's result, on stdout: as JSON if asked, else as lines for people. */
export function printResult(options: { json?: boolean }, result: unknown, lines: string[] = []): Promise<void> {
  return options.json ? write(`${printableJson(result)}\n`) : printLines(lines)
}

/** A message on stderr, on one line. */
export function say(message: string): void {
  clearProgress()
  process.stderr.write(`${printable(message)}\n`)
}

function clearProgress(): void {
  if (progressShown) process.stderr.write('\r\x1b[K')
  progressShown = false
}

/** Shows how a long job goes, on stderr: one line that changes in a terminal, a line now and then in a log. */
export function progressReporter(): (describe: () => string) => void {
  const intervalMs = process.stderr.isTTY ? 200 : 2000
  let dueMs = performance.now() + intervalMs
  return (describe) => {
    if (performance.now() < dueMs) return
    dueMs = performance.now() + intervalMs
    if (!process.stderr.isTTY) return say(describe())
    process.stderr.write(`\r${printable(describe()).slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`)
    progressShown = true
  }
}
