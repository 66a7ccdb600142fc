#pragma once

#include <array>
#include <string_view>

/// What the audit log tells of. An event's name is GROUP.WHAT; docs/monitoring.md lists them with their
/// fields.
namespace hither::audit {

inline constexpr std::array<std::string_view, 16> kGroups{
    "audit",  "change", "client", "conflict", "damage", "deny",    "enrol",    "gc",
    "backup", "lease",  "policy", "quota",    "server", "session", "snapshot", "volume"};

/// A name that is checked when compiling, so that `hither audit --event` knows every group.
class Event {
 public:
  consteval Event(const char* name) : name_(name) {
    bool is_known = false;
    for (const std::string_view group : kGroups) {
      is_known |= name_.contains('.') && name_.substr(0, name_.find('.')) == group;
    }
    if (!is_known) {
      add_its_group_to_the_list();
    }
  }

  [[nodiscard]] constexpr std::string_view name() const { return name_; }

 private:
  static void add_its_group_to_the_list();

  std::string_view name_;
};

}  // namespace hither::audit
