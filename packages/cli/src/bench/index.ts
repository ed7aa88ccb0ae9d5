export { clientTarget } from './client-target.js'
export { DataSet } from './data-set.js'
export { measure } from './measure.js'
export { MIXES } from './mixes.js'
