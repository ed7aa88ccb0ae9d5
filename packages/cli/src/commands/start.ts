import { once } from 'node:events'
import type { PeerOptions } from '@rangewave/node'
import { DEFAULT_ADDRESS, hasCode, messageOf, POLICIES, RangewaveError } from '@rangewave/protocol'
import type { Command, Option } from 'commander'
import { envOption, examples, list, positiveNumber, switchValue, wholeNumber } from '../arguments/options.js'
import { readSecret, secretFileOption, type SecretOptions } from '../arguments/secret.js'
import { say } from '../terminal/output.js'

interface StartOptions extends PeerOptions, SecretOptions {
  idleAfterLeave?: boolean
}

/** Their names are those of `StartOptions`, and `startPeer` fills in the defaults. */
function optionGroups(): Record<string, Option[]> {
  return {
    'Options:': [
      envOption('--data <dir>', 'the data folder (default: rangewave-data)'),
      envOption('--listen <addrs>', `comma-separated; port 0 picks a free port (default: ${DEFAULT_ADDRESS})`),
      envOption('--announce <addrs>', 'where others reach this peer, if not where it listens'),
      envOption('--relayed', 'open no port, and be reached through members that do'),
      envOption('--join <addrs>', 'peers of the cluster to join, comma-separated').argParser(list),
      envOption('--discover', 'find peers with the same secret on the local network, in place of --join'),
      envOption('--http <addr>', 'serve HTTP, metrics and the dashboard here'),
      envOption(
        '--cors <origins>',
        'origins whose pages may use the HTTP routes, comma-separated; * for any',
      ).argParser(list),
      secretFileOption('the cluster secret'),
      envOption('--insecure', 'listen beyond loopback without a secret'),
      envOption('--idle-after-leave', 'after leave, idle instead of exiting, and never join again'),
      envOption('--log-level <level>', 'debug, info, warn, error or silent (default: info)'),
    ],
    'Cluster-wide, for a new cluster (later, see `rangewave config`):': [
      envOption('--replicas <n>', 'copies of each range (default: 3)').argParser(wholeNumber(1)),
      envOption('--policy <name>', 'how load is balanced (default: auto)').choices(POLICIES),
      envOption('--repair-after <seconds>', "when an absent peer's copies are rebuilt (default: 60)").argParser(
        positiveNumber,
      ),
      envOption('--range-mb <n>', 'the size at which a range splits under auto (default: 64)').argParser(
        positiveNumber,
      ),
    ],
    "This peer's own:": [
      envOption('--threshold <keys-per-s>', 'shed load above this (default: follows the mean)').argParser(
        positiveNumber,
      ),
      envOption('--capacity <weight>', 'its share of the work (default: 1)').argParser(positiveNumber),
      envOption('--cache-mb <n>', 'memory for reading stored rows (default: 128)').argParser(wholeNumber(1)),
      envOption('--zone <name>', "a range's copies go to distinct zones"),
    ],
  }
}

/** For supervisors that restart whatever exits, as Docker must if it is to restart peers after a reboot. */
async function idle(signal: AbortSignal): Promise<void> {
  say('This peer has left its cluster, and idles until it is stopped. Its data folder is no longer needed.')
  // Signal handlers alone do not keep a process alive.
  const timer = setInterval(() => undefined, 3_600_000)
  if (!signal.aborted) await once(signal, 'abort')
  clearInterval(timer)
}

async function start({ idleAfterLeave, secretFile, ...options }: StartOptions, command: Command): Promise<void> {
  const stopping = new AbortController()
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopping.abort())
  const { signal } = stopping
  const secret = await readSecret({ secretFile })
  const [insecure, relayed, discover] = ['insecure', 'relayed', 'discover'].map((name) => switchValue(command, name))
  const settings = { ...options, secret, insecure, relayed, discover, signal }
  const idles = idleAfterLeave && switchValue(command, 'idleAfterLeave')
  const { DEFAULT_DATA, hasLeft, markLeft, startPeer } = await import('@rangewave/node')
  const data = options.data ?? DEFAULT_DATA
  if (idles && hasLeft(data)) return idle(signal)
  const peer = await startPeer(settings).catch((error: unknown) => {
    if (signal.aborted && hasCode(error, 'ABORTED')) return undefined
    throw error
  })
  if (!peer) return

  if (signal.aborted) void peer.stop()
  else signal.addEventListener('abort', () => void peer.stop())
  // A peer serves on, even if nobody reads its stdout.
  process.stdout.write(`ready ${peer.address}\n`)
  const ending = await peer.ended
  if (idles && ending.reason === 'left') {
    await markLeft(data)
    return idle(signal)
  }
  if (ending.reason !== 'failed') return
  if (ending.error instanceof RangewaveError) throw ending.error
  throw new Error(`the peer failed: ${messageOf(ending.error)}; mend the cause, then start it again`)
}

function peerCommand(program: Command, name: string, without: string[] = []): Command {
  const command = program.command(name)
  for (const [heading, options] of Object.entries(optionGroups())) {
    for (const option of options) if (!without.includes(option.name())) command.addOption(option.helpGroup(heading))
  }
  return command
}

export function register(program: Command): void {
  peerCommand(program, 'start')
    .description('run a peer; prints "ready <multiaddr>" once it serves')
    .addHelpText(
      'after',
      examples(
        'rangewave start',
        'rangewave start --http 127.0.0.1:7480',
        'rangewave start --data second --listen 127.0.0.1:7401 --join 127.0.0.1:7400',
        'rangewave start --listen 0.0.0.0:7400 --announce db1.example:7400 --secret-file cluster.secret',
        'rangewave start --listen 0.0.0.0:7400,/ip4/0.0.0.0/tcp/7401/ws --secret-file cluster.secret',
        'rangewave start --relayed --join db1.example:7400 --secret-file cluster.secret',
        'rangewave start --discover --secret-file cluster.secret',
      ),
    )
    .action(start)

  peerCommand(program, 'join', ['join', 'discover'])
    .description('run a peer that joins a cluster: the same as start --join')
    .argument('<addrs>', 'peers of the cluster, comma-separated', list)
    .addHelpText('after', examples('rangewave join 127.0.0.1:7400 --data second --listen 127.0.0.1:7401'))
    .action((join: string[], options: StartOptions, command: Command) => start({ ...options, join }, command))
}
