import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { buffer, text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { cleanEnvironment, type LocalPeer } from '@rangewave/cli'
import { expect } from 'vitest'

const BIN = fileURLToPath(new URL('../dist/bin.js', import.meta.url))

interface RunOptions {
  input?: string | Buffer
  env?: Record<string, string>
  /** A script for `sh` that runs the command, which it has in "$@". */
  shell?: string
}

export function spawnCommand(args: string[], env?: Record<string, string>, shell?: string) {
  const [program, ...before] = shell ? ['sh', '-c', shell, 'sh', process.execPath] : [process.execPath]
  return spawn(program!, [...before, BIN, ...args], { env: { ...cleanEnvironment(), ...env }, timeout: 120_000 })
}

/** Runs the built command to its end. */
export async function rangewave(args: string[], { input, env, shell }: RunOptions = {}) {
  const child = spawnCommand(args, env, shell)
  // A command that refuses its input does not read it all.
  child.stdin.on('error', () => undefined).end(input)
  const [bytes, err, [code]] = await Promise.all([buffer(child.stdout), text(child.stderr), once(child, 'close')])
  return { code: code as number, out: bytes.toString(), err, bytes }
}

export function ask(peer: LocalPeer, args: string[], options?: RunOptions) {
  return rangewave([...args, '--peer', peer.address], options)
}

/** A failure is an exit code, nothing on stdout, and one line on stderr. */
export function failure(code: number, cause: RegExp) {
  return { code, out: '', err: expect.stringMatching(new RegExp(`^rangewave: .*${cause.source}.*\\n$`)) }
}
