import { invalid, type Loss } from '@rangewave/protocol'
import { Argument, type Command } from 'commander'
import { adminCommand, type AdminOptions, withAdmin } from '../arguments/cluster-access.js'
import { examples } from '../arguments/options.js'
import { confirm } from '../terminal/confirm.js'
import { counted } from '../terminal/format.js'
import { printResult, say } from '../terminal/output.js'
import { describeSpan, shortId } from '../terminal/status-view.js'

async function leave(options: AdminOptions): Promise<void> {
  if (options.peer.length > 1) throw invalid('leave drains the peer that it asks; give --peer just that one address')
  const peer = await withAdmin(options, (admin) => {
    if (process.stderr.isTTY) say(`Draining ${options.peer.join()}. This lasts as long as moving its data does.`)
    return admin.leave()
  })
  await printResult(options, { peer }, [`Peer ${peer} has left. Its data folder is no longer needed.`])
}

async function balance(action: 'pause' | 'resume', options: AdminOptions): Promise<void> {
  const paused = action === 'pause'
  await withAdmin(options, (admin) => admin.pauseBalancing(paused))
  await printResult(options, { paused }, [paused ? 'Balancing is paused.' : 'Balancing has resumed.'])
}

function describeLoss({ lo, hi, ranges, lostPeers, survivors, keys, noReplica, overlappedBy }: Loss): string[] {
  if (overlappedBy !== undefined) {
    return [
      `Range ${ranges.join()}, with the keys ${describeSpan(lo, hi)}, overlaps the newer range ${overlappedBy}.`,
      `  It will be stopped, and its ${counted(keys, 'key')} set aside in its peers' data folders.`,
    ]
  }
  const empty = survivors.length === 0 ? [] : noReplica
  const gone = lostPeers.length > 0 ? ` (gone: ${lostPeers.map(shortId).join(', ')})` : ''
  return [
    `The keys ${describeSpan(lo, hi)} have lost their majority${gone}.`,
    survivors.length === 0
      ? '  No copy survives. ALL of these keys will be lost.'
      : `  ${counted(keys, 'key')} will be rebuilt from ${survivors.map(shortId).join(', ')}. Writes that only the peers that are gone held will be lost.`,
    ...empty.map(
      (span) => `  No copy survives of the keys ${describeSpan(span.lo, span.hi)}. ALL of those will be lost.`,
    ),
  ]
}

async function recover(options: AdminOptions & { yes?: boolean }): Promise<void> {
  const recovered = await withAdmin(options, async (admin) => {
    const losses = await admin.planRecovery()
    if (losses.length === 0) return losses
    for (const line of losses.flatMap(describeLoss)) say(line)
    const advice = ' If those peers can be started again, do that instead: it loses nothing.'
    say(`This cannot be undone.${losses.some(({ overlappedBy }) => overlappedBy) ? '' : advice}`)
    if (!options.yes) await confirm('Recover?')
    await admin.recover(losses)
    return losses
  })
  const lines = recovered.map(({ lo, hi, ranges, overlappedBy }) =>
    overlappedBy === undefined
      ? `Recovered the keys ${describeSpan(lo, hi)}.`
      : `Stopped range ${ranges.join()}. Run recover again, for any keys that only it owned.`,
  )
  const withNull = <T extends Pick<Loss, 'hi'>>(span: T): object => ({ ...span, hi: span.hi ?? null })
  const result = { recovered: recovered.map((loss) => withNull({ ...loss, noReplica: loss.noReplica.map(withNull) })) }
  await printResult(options, result, lines.length > 0 ? lines : ['Nothing to recover: every range has its majority.'])
}

export function register(program: Command): void {
  adminCommand(program, 'leave')
    .description("move a peer's data to the others, and end its process")
    .addHelpText('after', examples('rangewave leave --peer db3.example:7400'))
    .action(leave)

  adminCommand(program, 'balance')
    .description('pause or resume balancing in the whole cluster')
    .addArgument(new Argument('<action>', 'repairs and joins go on during a pause').choices(['pause', 'resume']))
    .addHelpText('after', examples('rangewave balance pause', 'rangewave balance resume'))
    .action(balance)

  adminCommand(program, 'recover')
    .description('rebuild ranges that lost their majority for good')
    .option('--yes', 'do not ask')
    .addHelpText(
      'after',
      examples('rangewave recover          says what may be lost, and asks', 'rangewave recover --yes'),
    )
    .action(recover)
}
