import type { Command } from 'commander'
import {
  adminCommand,
  type AdminOptions,
  clientCommand,
  type ClientOptions,
  withAdmin,
  withClient,
} from '../arguments/cluster-access.js'
import { examples } from '../arguments/options.js'
import { No } from '../terminal/exit.js'
import { counted } from '../terminal/format.js'
import { printResult } from '../terminal/output.js'
import { statusLines } from '../terminal/status-view.js'

async function status(options: ClientOptions): Promise<void> {
  const result = await withClient(options, (db) => db.status())
  await printResult(options, result, statusLines(result))
}

async function check(options: AdminOptions): Promise<void> {
  const result = await withAdmin(options, (admin) => admin.check())
  const checked = `${counted(result.keys, 'key')} in ${counted(result.ranges, 'range')} on ${counted(result.peers, 'peer')}`
  await printResult(options, result, result.ok ? [`ok: ${checked}`] : result.faults)
  if (!result.ok) throw new No(`found ${counted(result.faults.length, 'fault')}; see rangewave status`)
}

export function register(program: Command): void {
  clientCommand(program, 'status')
    .description("show the cluster's health, ranges, peers and load")
    .addHelpText('after', examples('rangewave status', 'rangewave status --peer db2.example:7400 --json'))
    .action(status)

  adminCommand(program, 'check')
    .description('verify the ranges, links and copies; exit 1 on a fault')
    .addHelpText('after', examples('rangewave check', 'rangewave check --secret-file cluster.secret --json'))
    .action(check)
}
