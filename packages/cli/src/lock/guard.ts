import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import type { FromGuard, Outcome, ToGuard } from './messages.js'
import { type CommandSession, killSession } from './session.js'

const GUARD_PATH = fileURLToPath(new URL('../../dist/lock/guard-process.js', import.meta.url))

/**
 * A lock is renewed at 0.2 of its ttl and is safe until 0.8. So a holder that freezes while renewals succeed has 0.6 left,
 * less the time that a renewal takes.
 */
const SILENCE_SHARE = 0.5
const HEARTBEAT_SHARE = 0.05
const TIMER_MS_MAX = 2 ** 31 - 1

/** The holder's handle on the process in guard-process.ts. Each of the two kills the command if the other ends. */
export class Guard {
  /** Resolves once the command has ended. If the guard was killed first, that counts as the command's end. */
  readonly outcome: Promise<Outcome>
  readonly #child: ChildProcess
  readonly #session: CommandSession
  #heartbeat: NodeJS.Timeout | undefined
  #killed = false

  private constructor(child: ChildProcess, guardPid: number) {
    this.#child = child
    this.#session = { guardPid }
    this.outcome = new Promise((resolve) => {
      child.on('message', (message: FromGuard) => {
        if (message.type === 'started') this.#session.commandPid = message.pid
        else if (message.type !== 'ready') resolve(message)
      })
      // Unlike `exit`, `close` comes after the last message.
      child.on('close', (code, signal) => {
        this.kill()
        resolve({ type: 'exited', code, signal })
      })
    })
  }

  /** Resolves once the guard can run a command without delay. */
  static async start(): Promise<Guard> {
    const child = fork(GUARD_PATH, { detached: process.platform !== 'win32', execArgv: [], stdio: 'inherit' })
    await Promise.race([once(child, 'message'), once(child, 'exit')])
    if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) {
      throw new Error('the process that guards the command ended as it started')
    }
    return new Guard(child, child.pid)
  }

  /** `env` is added to this process's environment. */
  run(program: string, args: string[], env: Record<string, string>, ttlMs: number): void {
    const shareMs = (share: number): number => share * Math.min(ttlMs, TIMER_MS_MAX)
    this.#tell({ type: 'run', program, args, env, silenceMsMax: shareMs(SILENCE_SHARE) })
    this.#heartbeat = setInterval(() => this.#tell({ type: 'heartbeat' }), shareMs(HEARTBEAT_SHARE))
  }

  /** It goes through the guard, so that it cannot arrive before the command has started. */
  signal(signal: NodeJS.Signals): void {
    this.#tell({ type: 'signal', signal })
  }

  /** Kills the guard, the command and what that has started. Only the first call acts, as pids are used again. */
  kill(): void {
    clearInterval(this.#heartbeat)
    if (!this.#killed) killSession(this.#session)
    this.#killed = true
  }

  #tell(message: ToGuard): void {
    // A send fails only if the guard has ended, and `close` deals with that.
    this.#child.send(message, () => undefined)
  }
}
