import { fchmodSync, fstatSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { fileError } from '@rangewave/client'
import { invalid } from '@rangewave/protocol'
import { type Command, Option } from 'commander'
import { examples } from '../arguments/options.js'
import { readSecret, secretFileOption, type SecretOptions } from '../arguments/secret.js'
import { printResult, say } from '../terminal/output.js'

const ROLES = { 'read-write': 'write', 'read-only': 'read' } as const
const OWNER_ONLY = 0o600

interface Options extends SecretOptions {
  token?: keyof typeof ROLES
  out?: string
  json?: boolean
}

async function make(options: Options): Promise<string> {
  const { deriveToken, generateSecret } = await import('@rangewave/client')
  if (!options.token) return generateSecret()
  const secret = await readSecret(options)
  if (secret === undefined)
    throw invalid('a token derives from the cluster secret; pass --secret-file or set RANGEWAVE_SECRET')
  return deriveToken(secret, ROLES[options.token])
}

async function secret(options: Options, command: Command): Promise<void> {
  if (!options.token && command.getOptionValueSource('secretFile') === 'cli') {
    throw invalid('--secret-file is read, for --token; to write a new secret to a file, use --out')
  }
  const text = await make(options)
  const { out, token } = options
  if (out === undefined) {
    if (fstatSync(process.stdout.fd).isFile()) fchmodSync(process.stdout.fd, OWNER_ONLY)
    return printResult(options, token ? { token: text } : { secret: text }, [text])
  }
  // Never over an existing file, which may hold a cluster's only secret.
  await writeFile(out, `${text}\n`, { mode: OWNER_ONLY, flag: 'wx' }).catch((error: unknown) => {
    throw fileError(`create ${out}`, error)
  })
  say(`Wrote ${token ? `a ${token} token` : 'a new cluster secret'} to ${out}, readable by you alone.`)
  await printResult(options, { file: out })
}

export function register(program: Command): void {
  program
    .command('secret')
    .description('make a cluster secret, or derive a client token from one')
    .addOption(new Option('--token <access>', 'derive a client token').choices(Object.keys(ROLES)))
    .addOption(secretFileOption('the cluster secret to derive from'))
    .option('--out <file>', 'write to a new file with mode 0600, not to stdout')
    .option('--json', 'print JSON')
    .addHelpText(
      'after',
      examples(
        'rangewave secret --out cluster.secret',
        'rangewave secret --token read-only --secret-file cluster.secret --out reader.token',
        'rangewave get fruit/apple --secret-file reader.token',
      ),
    )
    .action(secret)
}
