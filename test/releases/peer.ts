import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { type Build, type Environment, environmentWith } from './build.js'

const END_WITH_PARENT = new URL('end-with-parent.js', import.meta.url)

/** Only ends a start that hangs. */
const READY_TIMEOUT_MS = 90_000

export interface StartOptions {
  /** More options of `rangewave start`. */
  args?: string[]
  /** A module that runs in the peer's process before the command. It can use `process.send`. */
  preload?: URL
}

/** One process of a peer. */
export interface Run {
  build: Build
  child: ChildProcess
  /** What it has written to stderr. */
  log: string
  /** Its exit code, or null after a signal. */
  exited: Promise<number | null>
}

/** A data folder and an address, on which one build after another can run `rangewave start`. */
export class Peer {
  /** From its last `ready` line. */
  id = ''
  readonly runs: Run[] = []

  constructor(
    readonly folder: string,
    readonly address: string,
    private readonly env: Environment,
  ) {}

  get run(): Run {
    return this.runs.at(-1)!
  }

  get isRunning(): boolean {
    return this.runs.some(({ child }) => child.exitCode === null && child.signalCode === null)
  }

  /** Spawns the process at once, and resolves when it is ready. */
  async start(build: Build, { args = [], preload }: StartOptions = {}): Promise<void> {
    const imports = [END_WITH_PARENT, preload].flatMap((url) => (url ? ['--import', url.href] : []))
    const command = [build.bin, 'start', '--data', this.folder, '--listen', this.address, ...args]
    const child = spawn(process.execPath, [...imports, ...command], {
      env: environmentWith(this.env),
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    })
    const run: Run = { build, child, log: '', exited: once(child, 'close').then(([code]) => code) }
    child.stderr!.setEncoding('utf8').on('data', (text: string) => (run.log += text))
    this.runs.push(run)

    const timer = setTimeout(() => child.kill('SIGKILL'), READY_TIMEOUT_MS)
    const [line] = await Promise.race([once(createInterface(child.stdout!), 'line'), run.exited.then(() => [''])])
    clearTimeout(timer)
    const id = /^ready .*\/p2p\/(\w+)$/.exec(line)?.[1]
    if (!id) throw new Error(`a peer of ${build.name} did not get ready: ${line || run.log.slice(-1000)}`)
    this.id = id
  }

  /** Gives the exit code. */
  stop(signal: 'SIGTERM' | 'SIGKILL' = 'SIGTERM'): Promise<number | null> {
    this.run.child.kill(signal)
    return this.run.exited
  }
}
