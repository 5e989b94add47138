export { TufguardError } from './base/errors.js';
export { check, type CheckOptions, type CheckProblem, type CheckResult } from './tasks/check.js';
export { type ClientOptions, type MetadataSource, type MetadataStore, type Target, TufClient } from './tuf/client.js';
