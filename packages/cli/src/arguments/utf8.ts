// Node turns bytes that are not UTF-8 into U+FFFD before a program sees its arguments and variables, so two different
// keys or paths could become one. A text with U+FFFD passes only if the bytes that the process was given confirm it.
import { readFileSync } from 'node:fs'
import { invalid } from '@rangewave/protocol'
import { printable } from '../terminal/printable.js'

const ARGUMENT_ADVICE = 'write such a key in hex with --hex, and pass such a value on stdin'
const VARIABLE_ADVICE = 'give it a value that is; only keys may be other bytes, with --hex'

/** Throws if an argument or a `RANGEWAVE_` variable has lost bytes, or may have. */
export function checkUtf8(): void {
  const args = process.argv.slice(2)
  for (const [index, text] of args.entries()) {
    if (!isSuspect(text)) continue
    const bytes = originals('cmdline').at(index - args.length)
    confirm(text, bytes, `argument ${index + 1}`, ARGUMENT_ADVICE)
  }
  for (const [name, value = ''] of Object.entries(process.env)) {
    if (!name.startsWith('RANGEWAVE_') || !isSuspect(value)) continue
    const bytes = originals('environ').find((entry) => entry.toString().startsWith(`${name}=`))
    confirm(`${name}=${value}`, bytes, printable(name), VARIABLE_ADVICE)
  }
}

/** Windows passes text, not bytes. */
function isSuspect(text: string): boolean {
  return text.includes('\ufffd') && process.platform !== 'win32'
}

function confirm(text: string, bytes: Buffer | undefined, what: string, advice: string): void {
  if (bytes?.equals(Buffer.from(text))) return
  const cause =
    bytes?.toString() === text ? 'is not UTF-8' : 'holds U+FFFD, which may stand for bytes that are not UTF-8'
  throw invalid(`${what} ${cause}; ${advice}`)
}

/** Empty where the bytes cannot be had: outside Linux, and under npx, which has decoded them once already. */
function originals(file: 'cmdline' | 'environ'): Buffer[] {
  if (process.env.npm_command === 'exec' && /^["']?rangewave\b/.test(process.env.npm_lifecycle_script ?? '')) return []
  try {
    const entries = readFileSync(`/proc/self/${file}`, 'latin1').split('\0').slice(0, -1)
    return entries.map((entry) => Buffer.from(entry, 'latin1'))
  } catch {
    return []
  }
}
