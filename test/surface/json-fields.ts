/** The path and type of every field in JSON Lines, as in `status .peers[].id: string`. Other text has none. */
export function listJsonFields(subject: string, text: string): string[] {
  const lines = text.split('\n').filter((line) => line.startsWith('{'))
  return lines.flatMap((line) => fieldsOf(`${subject} `, JSON.parse(line)))
}

/** A key that is not an identifier is data, such as a key of `paths` in `sim faults`. */
function fieldsOf(path: string, value: unknown): string[] {
  if (value === null || typeof value !== 'object') return [`${path}: ${value === null ? 'null' : typeof value}`]
  if (Array.isArray(value)) return [`${path}: array`, ...value.flatMap((item) => fieldsOf(`${path}[]`, item))]
  const isTable = Object.keys(value).some((name) => !/^\w+$/.test(name))
  return Object.entries(value).flatMap(([name, field]) => fieldsOf(`${path}.${isTable ? '*' : name}`, field))
}
