<?xml version="1.0"?>
<ruleset name="tufguard">
  <description>The Composer plugin: PSR-12, strict types, and lines as long as the rest of the source's.</description>
  <file>src/managers/composer/php</file>
  <arg name="extensions" value="php"/>
  <rule ref="PSR12"/>
  <rule ref="Generic.PHP.Syntax"/>
  <rule ref="Generic.PHP.RequireStrictTypes"/>
  <rule ref="Generic.Arrays.DisallowLongArraySyntax"/>
  <rule ref="Squiz.PHP.Eval"/>
  <rule ref="Squiz.PHP.NonExecutableCode"/>
</ruleset>
