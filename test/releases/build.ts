import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { fileURLToPath, pathToFileURL } from 'node:url'
import type * as Library from '../../src/index.js'

interface Manifest {
  bin: { rangewave: string }
  exports: Record<string, string | { types: string; default: string }>
}

export type Environment = Record<string, string>

/** Only ends a command that hangs. */
const COMMAND_TIMEOUT_MS = 120_000

/** This process's environment, with `own` in place of its `RANGEWAVE_` variables. */
export function environmentWith(own: Environment): NodeJS.ProcessEnv {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('RANGEWAVE_'))
  return { ...Object.fromEntries(inherited), ...own }
}

/** A built checkout of Rangewave, reached through the entry points that its package.json names. */
export class Build {
  readonly bin: string
  /** By import specifier, such as `rangewave/level`. */
  readonly entryPoints = new Map<string, { types: string; code: string }>()

  constructor(
    readonly name: string,
    readonly root: string,
  ) {
    const { bin, exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as Manifest
    this.bin = join(root, bin.rangewave)
    for (const [path, files] of Object.entries(exports)) {
      if (typeof files === 'string') continue
      const entryPoint = { types: join(root, files.types), code: join(root, files.default) }
      this.entryPoints.set(path.replace('.', 'rangewave'), entryPoint)
    }
  }

  library(): Promise<typeof Library> {
    return import(pathToFileURL(this.entryPoints.get('rangewave')!.code).href)
  }

  /** Runs the `rangewave` command to its end, with nothing on stdin. */
  async run(args: string[], env: Environment = {}): Promise<{ code: number | null; out: string; err: string }> {
    const child = spawn(process.execPath, [this.bin, ...args], {
      env: environmentWith(env),
      stdio: ['ignore', 'pipe', 'pipe'],
      timeout: COMMAND_TIMEOUT_MS,
      killSignal: 'SIGKILL',
    })
    const [out, err, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')])
    return { code, out, err }
  }

  /** Runs a command that must succeed, and gives what it prints with `--json`. */
  async json<T>(args: string[], env?: Environment): Promise<T> {
    const { code, out, err } = await this.run([...args, '--json'], env)
    if (code !== 0) throw new Error(`"${args.join(' ')}" of ${this.name} exited with ${code}: ${out}${err}`)
    return JSON.parse(out) as T
  }
}

export const CURRENT = new Build('the present code', fileURLToPath(new URL('../..', import.meta.url)))
