#include "cli/mount_table.h"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <deque>
#include <filesystem>
#include <iterator>
#include <optional>
#include <sstream>

#include "base/bytes.h"
#include "base/file.h"
#include "cli/agent_address.h"

namespace hither::cli {
namespace {

constexpr int kMostLinks = 40;

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
std::string unescape(std::string_view field) {
  std::string plain;
  while (!field.empty()) {
    auto letter = static_cast<unsigned char>(field.front());
    field.remove_prefix(1);
    if (letter == '\\' && field.size() >= 3) {
      std::from_chars(field.begin(), field.begin() + 3, letter, 8);
      field.remove_prefix(3);
    }
    plain.push_back(static_cast<char>(letter));
  }
  return plain;
}

std::optional<MountEntry> parse_line(const std::string& line) {
  constexpr std::size_t kPointField = 4;
  constexpr std::string_view kOwnerOption = ",user_id=";
  std::vector<std::string> fields;
  std::istringstream stream(line);
  for (std::string field; std::getline(stream, field, ' ');) {
    fields.push_back(field);
  }
  // Any number of optional fields come before the dash.
  const auto dash = std::ranges::find(fields, "-");
  if (dash - fields.begin() <= std::ptrdiff_t{kPointField} || fields.end() - dash < 4) {
    return std::nullopt;
  }
  MountEntry entry{.point = unescape(fields[kPointField]), .type = dash[1], .source = unescape(dash[2])};
  const std::string_view options = dash[3];
  if (const std::size_t at = options.find(kOwnerOption); at != std::string_view::npos) {
    std::from_chars(options.substr(at + kOwnerOption.size()).begin(), options.end(), entry.owner);
  }
  entry.allows_others = options.contains(",allow_other");
  return entry;
}

}  // namespace

std::string source_prefix(const std::string& profile, const std::string& client_id) {
  constexpr std::size_t kIdDigits = 6;
  return profile + "@" + client_id.substr(0, kIdDigits);
}

std::string make_source(const std::string& profile, const std::string& client_id) {
  return source_prefix(profile, client_id) + to_hex(random_bytes(3));
}

bool is_within(std::string_view path, std::string_view folder) {
  return folder == "/" || path == folder || (path.starts_with(folder) && path[folder.size()] == '/');
}

Result<MountTable> MountTable::read() {
  HITHER_ASSIGN(const std::string text, read_file("/proc/self/mountinfo"));
  MountTable table(text);
  std::ranges::move(preloaded_mounts(), std::back_inserter(table.entries_));
  return table;
}

MountTable::MountTable(std::string_view mountinfo) {
  std::istringstream lines{std::string(mountinfo)};
  for (std::string line; std::getline(lines, line);) {
    if (std::optional<MountEntry> entry = parse_line(line)) {
      entries_.push_back(*std::move(entry));
    }
  }
}

Result<std::string> MountTable::resolve(const std::string& path) const {
  std::error_code error;
  const std::filesystem::path absolute = std::filesystem::absolute(path, error);
  std::deque<std::filesystem::path> parts(absolute.begin(), absolute.end());
  std::filesystem::path done = "/";
  for (int links = 0; !error && !parts.empty();) {
    const std::filesystem::path part = std::move(parts.front());
    parts.pop_front();
    if (part.empty() || part == "." || part == "..") {
      done = part == ".." ? done.parent_path() : done;
      continue;
    }
    done /= part;
    if (const MountEntry* mount = holding(done.native()); mount != nullptr && mount->is_hither()) {
      continue;
    }
    if (std::filesystem::is_symlink(done, error)) {
      const std::filesystem::path target = std::filesystem::read_symlink(done, error);
      parts.insert(parts.begin(), target.begin(), target.end());
      done = done.parent_path();
      if (++links > kMostLinks) {
        return fail(ELOOP);
      }
    }
  }
  return error ? fail(error.value()) : Result<std::string>(done);
}

const MountEntry* MountTable::holding(std::string_view path) const {
  const MountEntry* best = nullptr;
  for (const MountEntry& entry : entries_) {
    if (is_within(path, entry.point) && (best == nullptr || entry.point.size() >= best->point.size())) {
      best = &entry;
    }
  }
  return best;
}

Result<MountEntry> MountTable::find_hither(const std::string& path) const {
  const Result<std::string> resolved = resolve(path);
  if (!resolved) {
    return fail(resolved.error().code, fmt::format("cannot find {} ({}); 'hither status' lists your mounts",
                                                   path, resolved.error().describe()));
  }
  const MountEntry* mount = holding(*resolved);
  if (mount == nullptr || !mount->is_hither()) {
    return fail(EINVAL, fmt::format("{} is not on a Hither mount; 'hither status' lists your mounts", path));
  }
  return *mount;
}

}  // namespace hither::cli
