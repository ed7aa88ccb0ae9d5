import { checkConfig, type ClusterConfig, type PartialConfig, POLICIES } from '@rangewave/protocol'
import { Argument, type Command } from 'commander'
import { adminCommand, type AdminOptions, withAdmin } from '../arguments/cluster-access.js'
import { examples } from '../arguments/options.js'
import { printResult, say } from '../terminal/output.js'

/** By their names on the command line, which are those of `start`'s flags. */
const FIELDS = {
  replicas: 'replicas',
  policy: 'policy',
  'repair-after': 'repairAfter',
  'range-mb': 'rangeMb',
} as const satisfies Record<string, keyof ClusterConfig>

type Name = keyof typeof FIELDS

const NAMES = Object.keys(FIELDS) as Name[]

const SETTINGS_HELP = `
Settings:
  replicas      copies of each range, from 1 to 9
  policy        how load is balanced: ${POLICIES.join(', ')}
  repair-after  seconds until an absent peer's copies are rebuilt
  range-mb      the size at which a range splits under auto`

async function get(name: Name | undefined, options: AdminOptions): Promise<void> {
  const config = await withAdmin(options, (admin) => admin.getConfig())
  if (name) return printResult(options, { [FIELDS[name]]: config[FIELDS[name]] }, [String(config[FIELDS[name]])])
  const width = Math.max(...NAMES.map(({ length }) => length))
  const lines = NAMES.map((each) => `${each.padEnd(width)}  ${config[FIELDS[each]]}`)
  await printResult(options, config, lines)
}

async function set(name: Name, text: string, options: AdminOptions): Promise<void> {
  const change: PartialConfig = { [FIELDS[name]]: name === 'policy' ? text : Number(text) }
  checkConfig(change)
  const { config, notes } = await withAdmin(options, (admin) => admin.setConfig(change))
  await printResult(options, { ...config, notes }, [`${name} is now ${config[FIELDS[name]]}.`])
  if (!options.json) for (const note of notes) say(`Note: ${note}.`)
}

export function register(program: Command): void {
  const config = program
    .command('config')
    .description('show or change the settings of a running cluster')
    .addHelpText('after', SETTINGS_HELP)
    .addHelpText('after', examples('rangewave config get', 'rangewave config set replicas 5'))

  adminCommand(config, 'get')
    .description('print the cluster-wide settings, or the value of one')
    .addArgument(new Argument('[name]', 'a setting').choices(NAMES))
    .addHelpText('after', examples('rangewave config get', 'rangewave config get replicas'))
    .action(get)

  adminCommand(config, 'set')
    .description('change a setting on every peer, while the cluster serves')
    .addArgument(new Argument('<name>', 'a setting').choices(NAMES))
    .argument('<value>', 'its new value')
    .addHelpText('after', SETTINGS_HELP)
    .addHelpText('after', examples('rangewave config set replicas 5', 'rangewave config set repair-after 600'))
    .action(set)
}
