#include "s3/profile.h"

#include <fmt/core.h>

#include "base/bytes.h"
#include "base/file.h"
#include "s3/text.h"

namespace hither::s3 {
namespace {

using Section = std::map<std::string, std::string>;
using Sections = std::map<std::string, Section>;

/// A comment starts the line, or follows a space.
std::string_view without_comment(std::string_view line) {
  for (std::size_t at = 0; at < line.size(); ++at) {
    if ((line[at] == '#' || line[at] == ';') && (at == 0 || line[at - 1] == ' ' || line[at - 1] == '\t')) {
      return line.substr(0, at);
    }
  }
  return line;
}

/// `[ profile   "x" ]` is "profile x".
std::string section_name(std::string_view line) {
  std::string name;
  for (const char one : trim(split_at(line.substr(1), "]").first)) {
    const bool is_space = one == ' ' || one == '\t';
    if (one != '"' && !(is_space && name.ends_with(' '))) {
      name += is_space ? ' ' : one;
    }
  }
  return name;
}

/// Other programs share these files, so a line that means nothing here is passed over.
Sections parse(std::string_view text) {
  constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";
  text.remove_prefix(text.starts_with(kByteOrderMark) ? kByteOrderMark.size() : 0);
  Sections sections;
  std::string section;
  std::string group;
  std::size_t group_indent = 0;
  while (!text.empty()) {
    const auto [whole, rest] = split_at(text, "\n");
    text = rest;
    const std::string_view line = trim(without_comment(whole));
    if (line.starts_with('[')) {
      section = section_name(line);
      sections.try_emplace(section);
      group.clear();
    } else if (line.contains('=')) {
      const std::size_t indent = whole.find_first_not_of(" \t");
      const std::string name = lower_case(trim(split_at(line, "=").first));
      const std::string_view value = trim(split_at(line, "=").second);
      if (!group.empty() && indent > group_indent) {
        sections[section][group + name] = value;
      } else {
        sections[section][name] = value;
        group = value.empty() ? name + "." : "";
        group_indent = indent;
      }
    }
  }
  return sections;
}

Result<Sections> read_sections(const Environment& environment, const char* path_variable, const char* file) {
  const std::string home = variable(environment, "HOME");
  const std::string named = variable(environment, path_variable);
  if (named.empty() && home.empty()) {
    return Sections();
  }
  std::string path = named.empty() ? std::string("~/.aws/") + file : named;
  if (path.starts_with("~/")) {
    path.replace(0, 1, home);
  }
  const Result<std::string> text = read_file(path);
  if (text) {
    return parse(*text);
  }
  // A service often runs with another user's HOME.
  const int code = text.error().code;
  if (code == ENOENT || code == ENOTDIR || (code == EACCES && named.empty())) {
    return Sections();
  }
  return fail(code,
              fmt::format("{}; mend it, or name another file in {}", text.error().describe(), path_variable));
}

}  // namespace

std::string Profile::get(const std::string& setting) const {
  const auto found = settings.find(setting);
  return found == settings.end() ? "" : found->second;
}

Result<Profile> read_profile(const Environment& environment) {
  HITHER_ASSIGN(Sections credentials,
                read_sections(environment, "AWS_SHARED_CREDENTIALS_FILE", "credentials"));
  HITHER_ASSIGN(Sections config, read_sections(environment, "AWS_CONFIG_FILE", "config"));
  const std::string named = variable(environment, "AWS_PROFILE");
  Profile profile{.name = named.empty() ? "default" : named};
  const std::string in_config = "profile " + profile.name;
  if (profile.name != "default" && !credentials.contains(profile.name) && !config.contains(in_config)) {
    return fail(EINVAL, fmt::format("AWS's credentials and config files have no profile '{}'; add it, or "
                                    "change AWS_PROFILE",
                                    printable(profile.name)));
  }
  // What is inserted first stays.
  profile.settings = credentials[profile.name];
  if (profile.settings.contains("aws_access_key_id")) {
    profile.settings.try_emplace("aws_session_token");  // The other file's token is for other keys.
  }
  profile.settings.merge(config[in_config]);
  if (profile.name == "default") {
    profile.settings.merge(config["default"]);
  }
  if (const std::string services = profile.get("services"); !services.empty()) {
    profile.settings.merge(config["services " + services]);
  }
  return profile;
}

}  // namespace hither::s3
