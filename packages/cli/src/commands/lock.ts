import type { Command } from 'commander'
import { type ClientOptions, givenTimeoutMs, silentClientCommand, withClient } from '../arguments/cluster-access.js'
import { secondsAsMs, ttlOption } from '../arguments/durations.js'
import { addKeyOptions, keyOf, type KeyOptions } from '../arguments/keys.js'
import { LOCK_USAGE, splitLockOperands } from '../arguments/locked-command.js'
import { examples } from '../arguments/options.js'
import { say } from '../terminal/output.js'

/** Both durations are in milliseconds. */
interface Options extends ClientOptions, KeyOptions {
  ttl: number
  wait?: number
}

const TTL_MS = { least: 100, default: 10_000 }
const WAIT_MS_MIN = 100

const PROMISE = `
The command finds the fencing token in RANGEWAVE_LOCK_TOKEN, and its exit code
becomes this one's. If the lock is lost, the command and its children get
SIGKILL, and the exit code is 3.`

async function lock(first: string, rest: string[], options: Options, self: Command): Promise<void> {
  const command = splitLockOperands([first, ...rest], process.argv.slice(2))
  const request = { key: keyOf(command.key, options), ttlMs: options.ttl, waitMs: options.wait ?? givenTimeoutMs(self) }
  const { runLocked } = await import('../lock/run-locked.js')
  await withClient(options, (db) => runLocked(db, request, command))
}

/** Without `--`, the command's own options are taken for those of `lock`, so each error shows the whole form. */
function sayWithUsage(text: string): void {
  say(`rangewave: ${text.replace(/^error: |\.?\n$/g, '').replaceAll('\n', ' ')}; write: ${LOCK_USAGE}`)
}

export function register(program: Command): void {
  addKeyOptions(silentClientCommand(program, 'lock <key> [command...]'))
    .usage('[options] <key> -- <command...>')
    .description('wait for a lock, and run a command while holding it')
    .addOption(
      ttlOption('how long the lock outlives a holder that has gone silent', TTL_MS.least).default(
        TTL_MS.default,
        String(TTL_MS.default / 1000),
      ),
    )
    .option(
      '--wait <seconds>',
      'exit 1 if another still holds it by then (default: no limit)',
      secondsAsMs(WAIT_MS_MIN),
    )
    .configureOutput({ outputError: sayWithUsage })
    .addHelpText('after', PROMISE)
    .addHelpText(
      'after',
      examples(
        'rangewave lock jobs/report -- ./report.sh --full',
        'rangewave lock jobs/report --wait 1 -- ./report.sh     skip it if it is running',
        `rangewave lock deploy --ttl 30 -- sh -c 'deploy --fence "$RANGEWAVE_LOCK_TOKEN"'`,
      ),
    )
    .action(lock)
}
