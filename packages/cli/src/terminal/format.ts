const BYTE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB']

/** `1,234`. By hand, since loading `Intl` would slow every command's start. */
export function formatNumber(value: number): string {
  return String(Math.round(value)).replace(/\B(?=(\d{3})+$)/g, ',')
}

export function formatBytes(bytes: number): string {
  const unit = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return `${(bytes / 1024 ** unit).toFixed(unit === 0 ? 0 : 1)} ${BYTE_UNITS[unit]}`
}

/** `1 row`, `2,000 rows`. */
export function counted(count: number, one: string, many = `${one}s`): string {
  return `${formatNumber(count)} ${count === 1 ? one : many}`
}

export function shorten(text: string, charsMax: number): string {
  const chars = [...text.slice(0, 2 * charsMax + 1)]
  return chars.length > charsMax ? `${chars.slice(0, charsMax - 1).join('')}…` : text
}
