export { openLevelDisk } from './store/level-disk.js'
