import type { Admin, ByteClient } from '@rangewave/client'
import { DEFAULT_ADDRESS } from '@rangewave/protocol'
import { type Command, Option } from 'commander'
import { envOption, list, positiveNumber } from './options.js'
import { readSecret, secretFileOption, type SecretOptions } from './secret.js'

export interface AdminOptions extends SecretOptions {
  peer: string[]
  json?: boolean
}

export interface ClientOptions extends AdminOptions {
  timeout: number
}

function accessOption(option: Option): Option {
  return option.helpGroup('Connection:')
}

function addAccess(command: Command, credential: string): Command {
  const peer = envOption('--peer <addrs>', 'peers to ask, comma-separated')
  return command
    .addOption(accessOption(peer.argParser(list).default([DEFAULT_ADDRESS], DEFAULT_ADDRESS)))
    .addOption(accessOption(secretFileOption(credential)))
}

function addClientAccess(command: Command): Command {
  const timeout = new Option('--timeout <seconds>', 'how long to keep trying each request')
  return addAccess(command, 'a token or the cluster secret').addOption(
    accessOption(timeout.argParser(positiveNumber).default(10)),
  )
}

function printingCommand(program: Command, usage: string): Command {
  return program.command(usage).option('--json', 'print JSON')
}

/** A command that takes `AdminOptions`. */
export function adminCommand(program: Command, usage: string): Command {
  return addAccess(printingCommand(program, usage), 'the cluster secret')
}

/** A command that takes `ClientOptions`. */
export function clientCommand(program: Command, usage: string): Command {
  return addClientAccess(printingCommand(program, usage))
}

/** Like `clientCommand`, for one that prints no result and so has no `--json`. */
export function silentClientCommand(program: Command, usage: string): Command {
  return addClientAccess(program.command(usage))
}

/** `--timeout` in milliseconds, only if the user gave it. It is for commands that otherwise wait without limit. */
export function givenTimeoutMs(command: Command): number | undefined {
  return command.getOptionValueSource('timeout') === 'cli' ? 1000 * command.opts<ClientOptions>().timeout : undefined
}

async function using<Connection extends { close(): Promise<void> }, Result>(
  connection: Connection,
  use: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  try {
    return await use(connection)
  } finally {
    await connection.close()
  }
}

/** Commands work on bytes, so that no key or value changes on its way through. */
export async function withClient<Result>(
  options: ClientOptions,
  use: (db: ByteClient) => Promise<Result>,
): Promise<Result> {
  const { connect } = await import('@rangewave/client')
  const access = { peers: options.peer, secret: await readSecret(options), timeout: options.timeout * 1000 }
  return using(await connect({ ...access, keyEncoding: 'view', valueEncoding: 'view' }), use)
}

export async function withAdmin<Result>(
  options: AdminOptions,
  use: (admin: Admin) => Promise<Result>,
): Promise<Result> {
  const { connectAdmin } = await import('@rangewave/client')
  return using(await connectAdmin({ peers: options.peer, secret: await readSecret(options) }), use)
}
