import type { Command } from 'commander'
import { examples, wholeNumber } from '../arguments/options.js'
import type { DemoOptions } from '../demo/demo.js'
import { openInput } from '../files/named-files.js'

async function demo(name: string | undefined, options: DemoOptions): Promise<void> {
  const file = name === undefined ? undefined : { name, stream: openInput(name).stream }
  const { runDemo } = await import('../demo/demo.js')
  await runDemo(file, options)
}

export function register(program: Command): void {
  program
    .command('demo [file]')
    .description('start a local cluster, load a file or made-up places, spread a hot spot, and search')
    .option('--key <template>', "each row's key, as for import")
    .option('--prefix <prefix>', 'the keys to list, read hard and index (default: those like the first)')
    .option('--peers <n>', 'how many peer processes', wholeNumber(2), 6)
    .option('--keep', 'leave the cluster running until Ctrl-C')
    .addHelpText(
      'after',
      examples('rangewave demo --keep', "rangewave demo cities.csv --key '{country}/{name}' --prefix GR/"),
    )
    .action(demo)
}
