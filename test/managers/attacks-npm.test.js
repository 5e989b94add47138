import { testAttacks } from './attack-table.js';

testAttacks('npm11', 'npm12');
