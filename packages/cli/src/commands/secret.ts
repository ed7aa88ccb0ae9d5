import { fchmodSync, fstatSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { fileError } from '@rangewave/client'
import { DEFAULT_ADDRESS, invalid } from '@rangewave/protocol'
import { type Command, Option } from 'commander'
import type { AdminOptions } from '../arguments/cluster-access.js'
import { secondsAsMs } from '../arguments/durations.js'
import { addKeyOptions, keyOf, type KeyOptions } from '../arguments/keys.js'
import { envOption, examples, list } from '../arguments/options.js'
import { readSecret, secretFileOption } from '../arguments/secret.js'
import { printResult, say } from '../terminal/output.js'

const ROLES = ['read-write', 'read-only'] as const
const OWNER_ONLY = 0o600

interface Options extends AdminOptions, KeyOptions {
  token?: (typeof ROLES)[number]
  prefix?: string[]
  /** In milliseconds. */
  expires?: number
  name?: string
  revoke?: string
  out?: string
}

/** `name` is that of a scoped token. */
async function make(options: Options): Promise<{ text: string; name?: string }> {
  const { createToken, deriveToken, generateSecret, TOKEN_ROLES } = await import('@rangewave/client')
  const { token: role, prefix, expires, name } = options
  const isScoped = [prefix, expires, name].some((each) => each !== undefined)
  if (!role && isScoped)
    throw invalid('--prefix, --expires and --name are for a token; add --token read-only or --token read-write')
  if (!role) return { text: generateSecret() }
  const secret = await readSecret(options)
  if (secret === undefined)
    throw invalid('a token derives from the cluster secret; pass --secret-file or set RANGEWAVE_SECRET')
  if (!isScoped) return { text: deriveToken(secret, TOKEN_ROLES[role]) }
  const made = createToken(secret, { role, prefixes: prefix?.map((each) => keyOf(each, options)), expires, name })
  return { text: made.token, name: made.name }
}

async function revoke(name: string, options: Options): Promise<void> {
  const { revokeToken } = await import('@rangewave/client')
  const { unreached } = await revokeToken({ peers: options.peer, secret: await readSecret(options) }, name)
  if (unreached.length > 0)
    say(`These peers did not answer, and learn of it when they are back: ${unreached.join(', ')}`)
  await printResult(options, { revoked: name, unreached }, [`Revoked every token named ${name}.`])
}

async function secret(options: Options, command: Command): Promise<void> {
  if (options.revoke !== undefined) return revoke(options.revoke, options)
  const { text, name } = await make(options)
  if (!options.token && command.getOptionValueSource('secretFile') === 'cli') {
    throw invalid('--secret-file is read, for --token or --revoke; to write a new secret to a file, use --out')
  }
  const { out, token } = options
  if (out === undefined) {
    if (fstatSync(process.stdout.fd).isFile()) fchmodSync(process.stdout.fd, OWNER_ONLY)
    if (name !== undefined && options.name === undefined && !options.json)
      say(`The token is named ${name}, for --revoke.`)
    return printResult(options, token ? { token: text, name } : { secret: text }, [text])
  }
  // Never over an existing file, which may hold a cluster's only secret.
  await writeFile(out, `${text}\n`, { mode: OWNER_ONLY, flag: 'wx' }).catch((error: unknown) => {
    throw fileError(`create ${out}`, error)
  })
  const what = token ? `a ${token} token${name === undefined ? '' : ` named ${name}`}` : 'a new cluster secret'
  say(`Wrote ${what} to ${out}, readable by you alone.`)
  await printResult(options, { file: out, name })
}

export function register(program: Command): void {
  const repeated = (text: string, earlier: string[] = []): string[] => [...earlier, text]
  const making = ['token', 'prefix', 'hex', 'expires', 'name', 'out']
  const peers = envOption('--peer <addrs>', 'for --revoke: peers to ask, comma-separated')
  const command = program
    .command('secret')
    .description('make a cluster secret, derive a client token from one, or revoke a token')
    .addOption(new Option('--token <access>', 'derive a client token').choices(ROLES))
    .option('--prefix <prefix>', 'the token reaches only keys that start with this; may be repeated', repeated)
  addKeyOptions(command)
    .option('--expires <seconds>', 'the token ends this long from now', secondsAsMs())
    .option('--name <name>', 'what the token is revoked by')
    .addOption(new Option('--revoke <name>', 'end every token of this name, in the whole cluster').conflicts(making))
    .addOption(peers.argParser(list).default([DEFAULT_ADDRESS], DEFAULT_ADDRESS))
    .addOption(secretFileOption('the cluster secret'))
    .option('--out <file>', 'write to a new file with mode 0600, not to stdout')
    .option('--json', 'print JSON')
    .addHelpText(
      'after',
      examples(
        'rangewave secret --out cluster.secret',
        'rangewave secret --token read-only --secret-file cluster.secret --out reader.token',
        'rangewave get fruit/apple --secret-file reader.token',
        'rangewave secret --token read-write --prefix shop/ --expires 86400 --name shop --secret-file cluster.secret',
        'rangewave secret --revoke shop --secret-file cluster.secret',
      ),
    )
    .action(secret)
}
