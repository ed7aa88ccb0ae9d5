import { type ChildProcess, spawn } from 'node:child_process'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'

/** Through `dist`, so that it is the built command also when this file runs from source. */
export const COMMAND_PATH = fileURLToPath(new URL('../../dist/bin.js', import.meta.url))

const READY_TIMEOUT_MS = 60_000
const LOG_CHARS_MAX = 256 * 1024

export interface LocalPeerOptions {
  /** More options of `rangewave start`, such as `['--replicas', '1']`. */
  args?: string[]
  /** Added to this process's environment, of which `RANGEWAVE_` variables are not passed on. */
  env?: Record<string, string>
  /** A command that replaces itself with the peer's, such as `['ip', 'netns', 'exec', 'one']`. */
  wrapper?: string[]
  /** It is killed if it is not ready by then. A peer that joins is ready only once it has all of its keys. */
  readyTimeoutMs?: number
}

export interface Exit {
  code: number | null
  signal: NodeJS.Signals | null
}

export function cleanEnvironment(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('RANGEWAVE_')))
}

/** One `rangewave start` process and its data folder. `LocalCluster` makes them. */
export class LocalPeer {
  /** The multiaddr of its last `ready` line. */
  address = ''
  /** The end of what it wrote to stderr, over all its runs. */
  log = ''
  /** Resolves when the current run ends. */
  exited: Promise<Exit> = Promise.resolve({ code: null, signal: null })
  #child: ChildProcess | undefined

  constructor(
    readonly folder: string,
    private readonly options: LocalPeerOptions,
    private readonly onPidChange: () => void,
  ) {}

  /** Undefined unless it is running. */
  get pid(): number | undefined {
    return this.#child?.pid
  }

  get port(): number {
    return Number(/\/tcp\/(\d+)/.exec(this.address)?.[1] ?? 0)
  }

  /** Of its dashboard, if it was started with `--http` and logs at the level `info`. */
  get url(): string | undefined {
    return [...this.log.matchAll(/"url":"([^"]+)"/g)].at(-1)?.[1]
  }

  get id(): string {
    return /\/p2p\/(\w+)$/.exec(this.address)?.[1] ?? ''
  }

  /** Runs it, on the port that it had if any, and waits for `ready`. Pass `['--listen', '127.0.0.1:0']` for a new port. */
  async start(moreArgs: string[] = []): Promise<void> {
    if (this.#child) throw new Error(`the peer in ${this.folder} is already running`)
    const { args = [], env, wrapper = [], readyTimeoutMs = READY_TIMEOUT_MS } = this.options
    const listen = [...args, ...moreArgs].includes('--relayed') ? [] : ['--listen', `127.0.0.1:${this.port}`]
    const start = ['start', '--data', this.folder, ...listen, ...args, ...moreArgs]
    const [program = process.execPath, ...programArgs] = [...wrapper, process.execPath, COMMAND_PATH, ...start]
    const child = spawn(program, programArgs, {
      env: { ...cleanEnvironment(), ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
    })
    const record = (text: string): void => void (this.log = (this.log + text).slice(-LOG_CHARS_MAX))
    child.stderr.setEncoding('utf8').on('data', record)
    child.on('error', (error) => record(`${error.message}\n`))
    this.#track(child)
    this.exited = new Promise((resolve) => {
      child.once('close', (code, signal) => {
        this.#track(undefined)
        resolve({ code, signal })
      })
    })

    const ready = new Promise<string>((resolve) => {
      createInterface({ input: child.stdout }).on('line', (line) => line.startsWith('ready ') && resolve(line.slice(6)))
    })
    const timer = setTimeout(() => child.kill('SIGKILL'), readyTimeoutMs)
    const outcome = await Promise.race([ready, this.exited])
    clearTimeout(timer)
    if (typeof outcome !== 'string') {
      const lastWords = this.log.trimEnd().split('\n').at(-1)
      throw new Error(
        `a peer ended (${outcome.signal ?? `exit code ${outcome.code}`}) before it was ready: ${lastWords}`,
      )
    }
    this.address = outcome
  }

  /** Sends a signal, such as SIGSTOP or SIGCONT, if it is running. */
  signal(signal: NodeJS.Signals): void {
    this.#child?.kill(signal)
  }

  /** A clean stop. */
  stop(): Promise<Exit> {
    this.signal('SIGTERM')
    this.signal('SIGCONT')
    return this.exited
  }

  /** A crash: `kill -9`. */
  kill(): Promise<Exit> {
    this.signal('SIGKILL')
    return this.exited
  }

  /** Stops it cleanly if it is running, then starts it. */
  async restart(moreArgs?: string[]): Promise<void> {
    await this.stop()
    await this.start(moreArgs)
  }

  #track(child: ChildProcess | undefined): void {
    this.#child = child
    this.onPidChange()
  }
}
