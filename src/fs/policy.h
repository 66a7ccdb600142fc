#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/ids.h"
#include "base/result.h"

namespace hither::proto {
class Clearance;
class Operation;
class Policy;
}  // namespace hither::proto

namespace hither::fs {

/// The later, the stricter.
enum class Access : std::uint8_t { kUnsaid, kWrite, kRead, kNone };

/// What a policy says of one path. For a directory it is also all that is needed to judge the paths below, so
/// whoever has it needs neither the directory's path nor leases on those above.
struct Clearance {
  Access access = Access::kWrite;
  bool is_directory = false;
  Access verdict = Access::kUnsaid;  ///< The strictest of the rules that match it, or a directory above it.
  std::vector<std::uint32_t> marks;  ///< How far the stricter rules have come that may yet match. In order.

  bool operator==(const Clearance&) const = default;

  static Clearance from(const proto::Clearance& message, bool is_directory);
  void fill(proto::Clearance& message) const;
};

/// The rules that bind one client, by path. The server enforces them, and the client applies the same code so
/// that the call itself fails. See docs/access.md. Immutable.
class Policy {
 public:
  struct Rule {
    std::string pattern;
    Access access = Access::kNone;
    bool operator==(const Rule&) const = default;
  };

  /// Nothing for an inode that does not exist.
  using FindClearance = std::function<std::optional<Clearance>(InodeId)>;

  Policy() = default;

  /// `otherwise` holds where no rule matches. With `read_only`, nothing may be changed whatever they say.
  Policy(std::vector<Rule> rules, Access otherwise, bool read_only);

  static Policy from(const proto::Policy& message);
  void fill(proto::Policy& message) const;

  bool operator==(const Policy& other) const;

  /// False if everything is allowed.
  [[nodiscard]] bool binds() const { return depends_on_paths() || root().access != Access::kWrite; }
  [[nodiscard]] bool depends_on_paths() const { return !root().marks.empty(); }

  [[nodiscard]] const Clearance& root() const { return root_; }
  [[nodiscard]] Clearance below(const Clearance& directory, std::string_view name, bool is_directory) const;

  /// Whether it, or something that could lie below it, may not be read.
  [[nodiscard]] bool may_hide(const Clearance& directory) const;

  /// EACCES or EROFS unless the operation is allowed. A directory may move only to where the same rules hold
  /// below it: where more do, that is EXDEV, at which programs copy.
  [[nodiscard]] Result<void> check(const proto::Operation& operation, const FindClearance& find) const;

 private:
  /// One name of a pattern.
  struct Step {
    std::string glob;
    bool at_any_depth = false;
    bool is_last = false;
    Access access = Access::kNone;
  };

  void add_steps(const Rule& rule);
  void settle(Clearance& clearance) const;
  [[nodiscard]] Result<void> check_name(std::uint64_t directory, std::string_view name,
                                        const FindClearance& find) const;
  [[nodiscard]] Result<void> check_move(std::uint64_t inode, std::uint64_t directory, std::string_view name,
                                        const FindClearance& find) const;

  std::vector<Rule> rules_;
  Access otherwise_ = Access::kWrite;
  bool read_only_ = false;
  std::vector<Step> steps_;
  Clearance root_{.is_directory = true, .verdict = Access::kWrite};
};

/// EACCES or EROFS, unless it is kWrite.
Result<void> check_writable(Access access);

}  // namespace hither::fs
