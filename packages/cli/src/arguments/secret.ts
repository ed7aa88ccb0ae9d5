import { createReadStream } from 'node:fs'
import { fileError } from '@rangewave/client'
import { invalid } from '@rangewave/protocol'
import type { Option } from 'commander'
import { readUpTo } from '../files/named-files.js'
import { envOption } from './options.js'

const SECRET_FILE_BYTES_MAX = 8192

export interface SecretOptions {
  secretFile?: string
}

export function secretFileOption(what: string): Option {
  return envOption('--secret-file <file>', `file that holds ${what}; or set RANGEWAVE_SECRET`)
}

/** The secret or token, if any. It is never an argument, which every user of the machine could read. */
export async function readSecret({ secretFile }: SecretOptions): Promise<string | undefined> {
  if (secretFile === undefined) return process.env.RANGEWAVE_SECRET
  if (/^(rw[12]_|[0-9a-f]{64}($|[\s,]))/i.test(secretFile)) {
    throw invalid('--secret-file takes the path of a file, not the secret; or set RANGEWAVE_SECRET')
  }
  const bytes = await readUpTo(createReadStream(secretFile), SECRET_FILE_BYTES_MAX).catch((error: unknown) => {
    throw fileError(`read the secret file ${secretFile}`, error)
  })
  const secret = bytes?.toString().trim()
  if (!secret) throw invalid(`${secretFile} holds no secret; make one with: rangewave secret --out FILE`)
  return secret
}
