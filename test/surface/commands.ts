import type { Build } from '../releases/build.js'

/** Lists the commands with their arguments, flags, choices and environment variables. */
export async function listCommands(build: Build): Promise<string[]> {
  const { code, out, err } = await build.run([], {
    NODE_OPTIONS: `--import ${new URL('print-commands.js', import.meta.url)}`,
  })
  if (code !== 0) throw new Error(`the commands of ${build.name} could not be listed: ${err}`)
  return out.split('\n')
}
