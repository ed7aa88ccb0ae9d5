import { access, constants } from 'node:fs/promises'
import { type ByteClient, fileError } from '@rangewave/client'
import { ignoreExpected, invalid } from '@rangewave/protocol'
import type { Command } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { examples } from '../arguments/options.js'
import { followBuilds } from '../indexes/follow-builds.js'
import { counted, formatBytes } from '../terminal/format.js'
import { printResult, progressReporter } from '../terminal/output.js'

async function backupCommand(file: string, options: ClientOptions): Promise<void> {
  if (file === '-') throw invalid('a backup goes to a file, not to stdout; name one')
  const progress = progressReporter()
  const onProgress = (keys: number): void => progress(() => `Backing up: ${counted(keys, 'key')}`)
  const { keys, bytes } = await withClient(options, (db) => {
    // An interrupted backup lifts its barrier and removes its partial file.
    const interrupt = new AbortController()
    for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => interrupt.abort())
    return db.backup(file, { signal: interrupt.signal, onProgress })
  })
  await printResult(options, { file, keys, bytes }, [
    `Backed up ${counted(keys, 'key')} to ${file} (${formatBytes(bytes)}).`,
  ])
}

/** The restore has succeeded by now, so a cluster that does not answer this only shortens the report. */
async function describeIndexes(db: ByteClient): Promise<string[]> {
  const indexes = (await db.indexes().catch(ignoreExpected)) ?? []
  const names = indexes.filter(({ state }) => state === 'ready').map(({ name }) => name)
  return names.length === 0 ? [] : [`${counted(names.length, 'index is', 'indexes are')} ready: ${names.join(', ')}.`]
}

async function restoreCommand(file: string, options: ClientOptions & { force?: boolean }): Promise<void> {
  // A mistyped name is bad input, whether or not the cluster answers.
  await access(file, constants.R_OK).catch((error: unknown) => {
    throw fileError(`read ${file}`, error)
  })
  const progress = progressReporter()
  const onProgress = (keys: number): void => progress(() => `Restoring: ${counted(keys, 'key')}`)
  const showBuild = (line: string): void => progress(() => line)
  await withClient(options, async (db) => {
    const { keys } = await followBuilds(db, showBuild, () => db.restore(file, { force: options.force, onProgress }))
    await printResult(options, { file, keys }, [`Restored ${counted(keys, 'key')}.`, ...(await describeIndexes(db))])
  })
}

export function register(program: Command): void {
  clientCommand(program, 'backup <file>')
    .description('save the whole store as it is at one moment, while it serves')
    .addHelpText('after', examples('rangewave backup monday.backup'))
    .action(backupCommand)

  clientCommand(program, 'restore <file>')
    .description('check a backup, load it into an empty cluster of any size, and build its indexes')
    .option('--force', "allow a cluster that holds keys: the backup's values win, and other keys stay")
    .addHelpText('after', examples('rangewave restore monday.backup --peer new-host:7400'))
    .action(restoreCommand)
}
