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

function accessCommand(program: Command, usage: string, credential: string): Command {
  const peer = envOption('--peer <addrs>', 'peers to ask, comma-separated')
  return program
    .command(usage)
    .option('--json', 'print JSON')
    .addOption(accessOption(peer.argParser(list).default([DEFAULT_ADDRESS], DEFAULT_ADDRESS)))
    .addOption(accessOption(secretFileOption(credential)))
}

/** A command that takes `AdminOptions`. */
export function adminCommand(program: Command, usage: string): Command {
  return accessCommand(program, usage, 'the cluster secret')
}

/** A command that takes `ClientOptions`. */
export function clientCommand(program: Command, usage: string): Command {
  const timeout = new Option('--timeout <seconds>', 'how long to keep trying each request')
  return accessCommand(program, usage, 'a token or the cluster secret').addOption(
    accessOption(timeout.argParser(positiveNumber).default(10)),
  )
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
