#include "preload/mounts.h"

#include <sys/sysmacros.h>

#include <bit>

#include "preload/buffers.h"
#include "preload/hook.h"

namespace hither::preload {
namespace {

constinit std::array<Mount, agent::kMostMounts> all;
constinit std::array<char, 4 * PATH_MAX> setting{};
constinit std::size_t count = 0;
constinit std::atomic<bool> is_loaded = false;

bool is_plain(std::string_view point) {
  if (!point.starts_with('/')) {
    return false;
  }
  for (point.remove_prefix(1); !point.empty();) {
    if (const std::string_view name = take_until(point, '/'); name.empty() || name == "." || name == "..") {
      return false;
    }
  }
  return true;
}

void add(const agent::ListedMount& listed) {
  // Far above the numbers that the kernel gives its own file systems with no device.
  constexpr unsigned kDevices = 1U << 19U;
  Mount& mount = all[count++];
  static_cast<agent::ListedMount&>(mount) = listed;
  mount.parent = before(listed.point, listed.point.rfind('/') + 1);
  mount.last_name = from(listed.point, mount.parent.size());
  mount.device =
      makedev(0, kDevices + static_cast<unsigned>((hash(listed.name) ^ hash(listed.socket)) % kDevices));
  std::uint64_t digits = hash(listed.point);
  for (char& letter : mount.tag_bytes) {
    letter = "0123456789abcdef"[digits % 16];
    digits = std::rotr(digits, 4);
  }
  std::memcpy(mount.tag_bytes.data(), kTagPrefix.data(), kTagPrefix.size());
}

}  // namespace

const char* find_variable(const char* const* environment, std::string_view name) {
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    if (std::strncmp(*environment, name.data(), name.size()) == 0 && (*environment)[name.size()] == '=') {
      return *environment + name.size() + 1;
    }
  }
  return nullptr;
}

void reload_mounts() {
  count = 0;
  is_loaded = environ != nullptr;
  const char* value = find_variable(environ, agent::kMountsVariable);
  if (value == nullptr) {
    return;
  }
  const std::string_view whole = value - agent::kMountsVariable.size() - 1;
  if (whole.size() >= setting.size()) {
    tell({agent::kMountsVariable, " is too long, and is ignored"});
    return;
  }
  std::memcpy(setting.data(), whole.data(), whole.size() + 1);
  for (std::string_view list = &setting[agent::kMountsVariable.size() + 1]; !list.empty();) {
    const std::string_view entry = before(list, list.find(':'));
    const agent::ListedMount listed = agent::take_mount(list);
    if (is_plain(listed.point) && !listed.name.empty() && count < all.size()) {
      add(listed);
    } else if (!entry.empty()) {
      tell({"'", entry, "' in ", agent::kMountsVariable, " is ignored; give up to ", Decimal(all.size()),
            " of the form /ABSOLUTE/PATH=NAME"});
    }
  }
}

void drop_mounts() {
  count = 0;
  is_loaded = true;
}

std::span<Mount> mounts() {
  // At the latest in the library's constructor, and so before the program has threads.
  if (!is_loaded.load(std::memory_order_relaxed)) {
    reload_mounts();
  }
  return {all.data(), count};
}

const char* mounts_setting() { return setting.data(); }

const char* library_path() {
  Dl_info found{};
  return dladdr(&all, &found) != 0 ? found.dli_fname : "";
}

}  // namespace hither::preload
