/**
 * Runs a command under a lock: start a guard, wait for the lock, have the guard run the command, kill what is left, release.
 *
 * Invariant: the command is killed before the lock is released, and in the same turn of the event loop in which the lock's
 * signal aborts. Clock drift may use up all of the ttl that remains then, so there is no time for a SIGTERM first.
 */
import { constants } from 'node:os'
import type { ByteClient, Lock } from '@rangewave/client'
import { messageOf, RangewaveError } from '@rangewave/protocol'
import type { LockedCommand } from '../arguments/locked-command.js'
import { Exit } from '../terminal/exit.js'
import { shorten } from '../terminal/format.js'
import { say } from '../terminal/output.js'
import { Guard } from './guard.js'
import { FORWARDED_SIGNALS, type Outcome } from './messages.js'

export interface LockRequest {
  key: Uint8Array
  ttlMs: number
  /** Undefined waits without limit. */
  waitMs: number | undefined
}

/** The exit codes that shells use. */
const NOT_EXECUTABLE = 126
const NOT_FOUND = 127
const SIGNALLED = 128

/** How long a wait lasts before a person at a terminal is told of it. */
const WAIT_NOTICE_MS = 1000

/** Resolves if the command exits with code 0, and throws otherwise. */
export async function runLocked(db: ByteClient, request: LockRequest, command: LockedCommand): Promise<void> {
  const guard = await Guard.start()
  const interrupt = new AbortController()
  let onSignal = (signal: NodeJS.Signals): void => interrupt.abort(new Exit(exitCodeOf(signal)))
  for (const signal of FORWARDED_SIGNALS) process.on(signal, () => onSignal(signal))
  let lock: Lock | undefined
  try {
    lock = await acquire(db, request, interrupt.signal)
    interrupt.signal.throwIfAborted()
    lock.signal.throwIfAborted()
    lock.signal.addEventListener('abort', () => guard.kill())
    onSignal = (signal) => guard.signal(signal)
    process.on('SIGWINCH', () => guard.signal('SIGWINCH'))
    process.on('SIGTSTP', () => say('A command that holds a lock cannot be suspended. Ctrl-C ends it.'))
    guard.run(command.program, command.args, { RANGEWAVE_LOCK_TOKEN: String(lock.token) }, request.ttlMs)
    check(await guard.outcome, lock.signal, command.program)
  } finally {
    guard.kill()
    // A release may wait for a cluster that is out of reach. A signal cuts that short, and the lock then lapses.
    onSignal = (signal) => process.exit(exitCodeOf(signal))
    await lock?.release()
  }
}

async function acquire(db: ByteClient, { key, ttlMs, waitMs }: LockRequest, signal: AbortSignal): Promise<Lock> {
  const notice = process.stderr.isTTY ? setTimeout(() => say('Waiting for the lock.'), WAIT_NOTICE_MS) : undefined
  try {
    return await db.lock(key, { ttl: ttlMs, timeout: waitMs, signal })
  } catch (error) {
    signal.throwIfAborted()
    if (!(error instanceof RangewaveError)) throw error
    throw new RangewaveError(error.code, `${error.message}; the command was not run`, { cause: error })
  } finally {
    clearTimeout(notice)
  }
}

function check(outcome: Outcome, held: AbortSignal, program: string): void {
  if (outcome.type === 'unstartable') throw unstartable(program, outcome)
  if (outcome.type === 'holderSilent') throw killed('this process stood still for too long to keep the lock')
  // A command that gave an exit code had ended by itself before any kill.
  if (held.aborted && outcome.code === null) throw killed(messageOf(held.reason))
  const code = outcome.code ?? exitCodeOf(outcome.signal ?? 'SIGKILL')
  if (code !== 0) throw new Exit(code)
}

function killed(cause: string): RangewaveError {
  return new RangewaveError('UNAVAILABLE', `${cause}; the command was killed`)
}

function unstartable(program: string, { code, message }: Outcome & { type: 'unstartable' }): Exit {
  const start = `cannot run "${shorten(program, 100)}"`
  if (code === 'EACCES')
    return new Exit(NOT_EXECUTABLE, `${start}: it is not an executable file; check its permissions`)
  if (code !== 'ENOENT') return new Exit(NOT_EXECUTABLE, `${start}: ${message}`)
  const advice = /[\s=;|&<>]/.test(program) ? "for a line of shell, write -- sh -c '…'" : 'check its name and PATH'
  return new Exit(NOT_FOUND, `${start}: there is no such program; ${advice}`)
}

function exitCodeOf(signal: NodeJS.Signals): number {
  return SIGNALLED + constants.signals[signal]
}
