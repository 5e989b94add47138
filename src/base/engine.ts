/**
 * undici parses HTTP in WebAssembly, and V8 spends longer optimising that code than a short run could ever save.
 * Not for a process whose own work is in WebAssembly, as Yarn 4's is.
 */
export function tuneForShortRun(): void {
  process.getBuiltinModule('node:v8').setFlagsFromString('--liftoff-only');
}
