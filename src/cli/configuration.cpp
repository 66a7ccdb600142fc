// The only file that includes toml++.
#include "cli/configuration.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <filesystem>
#include <numeric>

#define TOML_EXCEPTIONS 0
#define TOML_ENABLE_FORMATTERS 0
#include <toml++/toml.h>

#include "base/bytes.h"
#include "base/file.h"
#include "base/log.h"
#include "cli/quantities.h"
#include "fs/names.h"

namespace hither::cli {
namespace {

using Words = std::vector<std::string_view>;

/// How many letters must be added, removed or replaced to turn one into the other.
std::size_t distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t index = 1; index < row.size(); ++index) {
      const std::size_t replaced =
          diagonal + (std::tolower(static_cast<unsigned char>(letter)) == to[index - 1] ? 0 : 1);
      diagonal = std::exchange(row[index], std::min({replaced, row[index] + 1, row[index - 1] + 1}));
    }
  }
  return row.back();
}

/// A pattern that silently matched nothing would leave open what was meant to be denied.
const char* fault_in_path(const std::string& pattern) {
  if (pattern.empty() || pattern.starts_with(' ') || pattern.ends_with(' ') || pattern.contains('\0')) {
    return "it is empty, or has a space at one end; write such a space as [ ]";
  }
  if (pattern.starts_with('!')) {
    return "a pattern cannot be negated; use default = \"deny\" and allow what is wanted";
  }
  if (pattern.contains('{')) {
    return "braces are not expanded; list each path, or write a brace as [{]";
  }
  if (pattern.starts_with("./") || std::ranges::count(fs::names_in(pattern), "..") != 0) {
    return "it has '.' or '..' in it; start it with / for a path from the volume's root";
  }
  return pattern.contains('\\') ? "it has a backslash; separate names by /, and write a plain * as [*]"
                                : nullptr;
}

const char* fault_in_name(const std::string& pattern) {
  return pattern.empty() || pattern.find_first_of(" \t,{/") != std::string::npos
             ? "no name is like that; give a list, as in [\"ann\", \"ci-*\"]"
             : nullptr;
}

class Reader {
 public:
  explicit Reader(const ServeCommand& command)
      : command_(command), options_(command.options), settings_(settings_of(options_)) {
    for (const ServeSetting& setting : settings_) {
      top_keys_.emplace_back(setting.key);
    }
  }

  Result<server::ServerOptions> read() {
    HITHER_ASSIGN(const std::string text, read_file(command_.config_file));
    // That is what a full disk leaves of a file, and it would allow everything.
    if (text.empty()) {
      return fail(EINVAL, command_.config_file + " is empty; to have no policy, leave a comment in it");
    }
    if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff")) {
      return fail(EINVAL, fmt::format("{} is UTF-16; save it as UTF-8", command_.config_file));
    }
    const toml::parse_result parsed = toml::parse(text);
    if (!parsed) {
      return fault_at(parsed.error().source(),
                      fmt::format("this is not TOML ({}); see that text is in quotes, as in key = \"value\"",
                                  parsed.error().description()));
    }
    const toml::table& top = parsed.table();
    HITHER_TRY(check_keys(top, top_keys_));
    // Also those that flags override, so that a reload judges the file as the start did.
    server::ServerOptions overridden;
    const std::vector<ServeSetting> unused = settings_of(overridden);
    for (std::size_t index = 0; index < settings_.size(); ++index) {
      const ServeSetting& setting =
          (command_.flags.contains(settings_[index].key) ? unused : settings_)[index];
      const toml::node* value = top.get(setting.key);
      HITHER_TRY(value == nullptr ? Result<void>() : take_setting(setting, *value));
    }
    HITHER_TRY(take_table(top, "audit", &Reader::take_audit));
    HITHER_TRY(take_table(top, "policy", &Reader::take_policy));
    warn_of_password(top["meta"].value_or(std::string()));
    return options_;
  }

 private:
  [[nodiscard]] Failure fault_at(const toml::source_region& place, std::string_view what) const {
    return fail(EINVAL, fmt::format("{}, line {}: {}", command_.config_file, place.begin.line, what));
  }

  Result<void> check_keys(const toml::table& table, const Words& known) const {
    for (const auto& [key, value] : table) {
      if (std::ranges::count(known, key.str()) != 0) {
        continue;
      }
      if (std::ranges::count(top_keys_, key.str()) != 0) {
        return fault_at(
            key.source(),
            fmt::format("'{}' does not belong in this table; move it above the first [table]", key.str()));
      }
      const std::string_view nearest = std::ranges::min(
          known, {}, [&wrong = key](std::string_view right) { return distance(wrong.str(), right); });
      return fault_at(key.source(),
                      fmt::format("there is no key '{}'; did you mean '{}'?", printable(key.str()), nearest));
    }
    return {};
  }

  Result<void> take_table(const toml::table& top, std::string_view key,
                          Result<void> (Reader::*take)(const toml::table&)) {
    const toml::node* value = top.get(key);
    if (value != nullptr && !value->is_table()) {
      return fault_at(value->source(),
                      fmt::format("'{0}' is a table; write [{0}] on a line of its own", key));
    }
    return value == nullptr ? Result<void>() : (this->*take)(*value->as_table());
  }

  /// As it would be given to the flag.
  Result<std::string> text_of(const ServeSetting& setting, const toml::node& value) const {
    if (const auto* truth = value.as_boolean(); truth != nullptr && setting.kind == nullptr) {
      return truth->get() ? "true" : "false";
    }
    if (setting.kind == nullptr) {
      return fail(EINVAL, "give true or false, with no quotes");
    }
    if (const auto* truth = value.as_boolean();
        truth != nullptr && std::string_view(setting.kind) == "on|off") {
      return truth->get() ? "on" : "off";
    }
    if (value.is_integer() && !setting.is_path) {
      return std::to_string(value.as_integer()->get());
    }
    if (!value.is_string()) {
      return fail(EINVAL, fmt::format("give {} in quotes", setting.kind));
    }
    const std::string& text = value.as_string()->get();
    const bool is_store =
        setting.key == std::string_view("objects") && (text == "memory" || text.contains("://"));
    if (!setting.is_path || is_store || text.empty()) {
      return text;
    }
    if (text.starts_with('~')) {
      return fail(EINVAL, "only a shell knows '~'; give the whole path");
    }
    return (std::filesystem::path(command_.config_file).parent_path() / text).string();
  }

  Result<void> take_setting(const ServeSetting& setting, const toml::node& value) const {
    const Result<std::string> text = text_of(setting, value);
    const Result<void> taken = text ? setting.take(*text) : fail(text.error());
    return taken ? taken
                 : fault_at(value.source(), fmt::format("{}: {}", setting.key, taken.error().describe()));
  }

  Result<void> take_audit(const toml::table& table) {
    constexpr std::int64_t kMostOldFiles = 100'000;
    HITHER_TRY(check_keys(table, {"file-size", "old-files"}));
    audit::Rotation& rotation = options_.audit_rotation;
    if (const toml::node* size = table.get("file-size")) {
      const auto take = [&](const std::string& text) -> Result<void> {
        HITHER_ASSIGN(rotation.file_size, parse_size(text));
        return {};
      };
      HITHER_TRY(take_setting({.key = "file-size", .kind = "SIZE", .take = take}, *size));
    }
    if (const toml::node* value = table.get("old-files")) {
      const std::int64_t count = value->value_exact<std::int64_t>().value_or(-1);
      if (count < 0 || count > kMostOldFiles) {
        return fault_at(value->source(), fmt::format("old-files: give a number from 0 to {}", kMostOldFiles));
      }
      rotation.old_files = static_cast<unsigned>(count);
    }
    return {};
  }

  Result<void> take_policy(const toml::table& table) {
    HITHER_TRY(check_keys(table, {"default", "rule"}));
    if (const toml::node* otherwise = table.get("default")) {
      HITHER_ASSIGN(options_.rules.otherwise, access_in(*otherwise));
    }
    const toml::node* rules = table.get("rule");
    if (rules == nullptr) {
      return {};
    }
    if (!rules->is_array_of_tables()) {
      return fault_at(rules->source(),
                      "there may be many rules; begin each with [[policy.rule]], in double brackets");
    }
    for (const toml::node& rule : *rules->as_array()) {
      HITHER_ASSIGN(options_.rules.rules.emplace_back(), rule_in(*rule.as_table()));
    }
    return {};
  }

  Result<server::RuleBook::Rule> rule_in(const toml::table& table) const {
    HITHER_TRY(check_keys(table, {"path", "access", "client", "volume"}));
    if (!table.contains("path") || !table.contains("access")) {
      return fault_at(table.source(), "this rule lacks its path or its access; give both");
    }
    server::RuleBook::Rule rule;
    HITHER_ASSIGN(rule.access, access_in(*table.get("access")));
    HITHER_ASSIGN(rule.paths, patterns_in(table, "path", fault_in_path));
    HITHER_ASSIGN(rule.clients, patterns_in(table, "client", fault_in_name));
    HITHER_ASSIGN(rule.volumes, patterns_in(table, "volume", fault_in_name));
    return rule;
  }

  Result<fs::Access> access_in(const toml::node& value) const {
    const std::string word = value.value_or(std::string());
    if (word == "allow" || word == "deny") {
      return word == "allow" ? fs::Access::kWrite : fs::Access::kNone;
    }
    return word == "read-only"
               ? Result<fs::Access>(fs::Access::kRead)
               : fault_at(value.source(), R"(that is not offered; use "allow", "read-only" or "deny")");
  }

  /// One, or a list of them.
  Result<std::vector<std::string>> patterns_in(const toml::table& table, std::string_view key,
                                               const char* (*fault_in)(const std::string&)) const {
    const toml::node* value = table.get(key);
    std::vector<const toml::node*> items;
    if (value != nullptr && value->is_array() && !value->as_array()->empty()) {
      std::ranges::transform(*value->as_array(), std::back_inserter(items),
                             [](const toml::node& one) { return &one; });
    } else if (value != nullptr) {
      items.push_back(value);
    }
    std::vector<std::string> patterns;
    for (const toml::node* item : items) {
      if (!item->is_string()) {
        return fault_at(item->source(),
                        fmt::format("{}: give a pattern in quotes, or a list of one or more", key));
      }
      const std::string& pattern = patterns.emplace_back(item->as_string()->get());
      if (const char* fault = fault_in(pattern)) {
        return fault_at(item->source(), fmt::format("{} '{}': {}", key, printable(pattern), fault));
      }
    }
    return patterns;
  }

  void warn_of_password(std::string_view url) const {
    const std::string_view user = url.contains('@') ? url.substr(0, url.rfind('@')) : "";
    struct stat status{};
    if ((std::ranges::count(user, ':') > 1 || url.contains("password=")) &&
        stat(command_.config_file.c_str(), &status) == 0 && (status.st_mode & S_IROTH) != 0) {
      log::warn("every user can read the database's password in {0}; run 'chgrp {1} {0}' and 'chmod o-r {0}'",
                command_.config_file, getegid());
    }
  }

  const ServeCommand& command_;
  server::ServerOptions options_;
  const std::vector<ServeSetting> settings_;
  Words top_keys_{"audit", "policy"};
};

}  // namespace

Result<server::ServerOptions> read_configuration(const ServeCommand& command) {
  return Reader(command).read();
}

}  // namespace hither::cli
