import { createRequire } from 'node:module'
import { Command } from 'commander'
import { checkUtf8 } from '../arguments/utf8.js'
import { reportFailure } from '../terminal/exit.js'
import { say } from '../terminal/output.js'

type LoadCommands = () => Promise<{ register(program: Command): void }>

/** Scripts run these in loops, so they start without the files of the other commands. */
const KEY_COMMANDS = ['put', 'get', 'del', 'incr']
const loadKeyCommands: LoadCommands = () => import('./keys.js')

/** In the order of `--help`. Most runs load all of these files, so each imports what is heavy inside its action. */
const COMMANDS: LoadCommands[] = [
  () => import('./start.js'),
  loadKeyCommands,
  () => import('./range.js'),
  () => import('./totals.js'),
  () => import('./del-range.js'),
  () => import('./indexes.js'),
  () => import('./query.js'),
  () => import('./search.js'),
  () => import('./batch.js'),
  () => import('./watch.js'),
  () => import('./lock.js'),
  () => import('./files.js'),
  () => import('./backup.js'),
  () => import('./status.js'),
  () => import('./operations.js'),
  () => import('./config.js'),
  () => import('./secret.js'),
  () => import('./demo.js'),
  () => import('./bench.js'),
  () => import('./sim-balance.js'),
  () => import('./sim-faults.js'),
]

const AFTERWORD = `
Examples:
  rangewave start                    run a peer on 127.0.0.1:7400
  rangewave put fruit/apple red      then, in another terminal
  rangewave range --prefix fruit/
  rangewave help import              a command's options and examples

Exit codes: 0 done, 1 no (key absent, condition failed, fault found),
2 bad usage or input, 3 cluster unavailable or access refused.`

async function createProgram(): Promise<Command> {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }
  const program = new Command('rangewave')
    .description('An ordered, replicated key-value store of equal peers.')
    .version(version)
    .enablePositionalOptions()
    .addHelpText('after', AFTERWORD)
    .exitOverride()
    .configureOutput({
      outputError(text) {
        const cause = text.replace(/^error: |\.?\n$/g, '').replaceAll('\n', ' ')
        const isEarly = cause.startsWith(`unknown option '${process.argv[2]}'`)
        say(`rangewave: ${cause}; ${isEarly ? "a command's options go after its name, " : ''}see --help`)
      },
    })
  const needed = KEY_COMMANDS.includes(process.argv[2] ?? '') ? [loadKeyCommands] : COMMANDS
  for (const commands of await Promise.all(needed.map((load) => load()))) commands.register(program)
  return program
}

/** Runs the command that the process was given, and returns its exit code. */
export async function run(): Promise<number> {
  // Compose files and systemd units set a variable to nothing when they mean to leave it out.
  for (const [name, value] of Object.entries(process.env)) {
    if (name.startsWith('RANGEWAVE_') && value === '') delete process.env[name]
  }
  try {
    const program = await createProgram()
    checkUtf8()
    await program.parseAsync()
    return 0
  } catch (error) {
    return reportFailure(error)
  }
}
