#include "fs/policy.h"

#include <fnmatch.h>

#include <algorithm>

#include "fs/names.h"
#include "proto/wire.pb.h"

namespace hither::fs {
namespace {

Access access_numbered(std::uint32_t number) {
  return static_cast<Access>(std::min<std::uint32_t>(number, std::to_underlying(Access::kNone)));
}

/// Without the .conflict-XXXXXXXX or .conflict-XXXXXXXX-N that the server adds to a copy.
std::string_view without_conflict_marks(std::string_view name) {
  constexpr std::string_view kMark = ".conflict-";
  constexpr std::size_t kDigits = 8;
  for (std::size_t at = name.rfind(kMark); at != std::string_view::npos; at = name.rfind(kMark)) {
    const std::string_view rest = name.substr(at + kMark.size());
    if (rest.size() < kDigits || rest.find_first_not_of("0123456789abcdef-") != std::string_view::npos) {
      break;
    }
    name = name.substr(0, at);
  }
  return name;
}

Result<void> check_inode(std::uint64_t inode, const Policy::FindClearance& find) {
  const std::optional<Clearance> clearance = inode == 0 ? std::nullopt : find(InodeId{inode});
  return clearance ? check_writable(clearance->access) : Result<void>();
}

}  // namespace

Clearance Clearance::from(const proto::Clearance& message, bool is_directory) {
  return {.access = access_numbered(message.access()),
          .is_directory = is_directory,
          .verdict = access_numbered(message.verdict()),
          .marks = {message.marks().begin(), message.marks().end()}};
}

void Clearance::fill(proto::Clearance& message) const {
  message.set_access(std::to_underlying(access));
  message.set_verdict(std::to_underlying(verdict));
  message.mutable_marks()->Assign(marks.begin(), marks.end());
}

Policy::Policy(std::vector<Rule> rules, Access otherwise, bool read_only)
    : rules_(std::move(rules)), otherwise_(otherwise), read_only_(read_only) {
  root_.verdict = otherwise == Access::kWrite ? otherwise : Access::kUnsaid;
  for (const Rule& rule : rules_) {
    add_steps(rule);
  }
  settle(root_);
}

void Policy::add_steps(const Rule& rule) {
  const std::size_t first = steps_.size();
  bool at_any_depth = !rule.pattern.starts_with('/');
  for (std::string& glob : names_in(rule.pattern)) {
    if (glob == "**") {
      at_any_depth = true;
    } else {
      steps_.push_back({.glob = std::move(glob),
                        .at_any_depth = std::exchange(at_any_depth, false),
                        .access = rule.access});
    }
  }
  if (steps_.size() == first) {
    root_.verdict = std::max(root_.verdict, rule.access);
  } else {
    steps_.back().is_last = true;
    root_.marks.push_back(static_cast<std::uint32_t>(first));
  }
}

Policy Policy::from(const proto::Policy& message) {
  std::vector<Rule> rules;
  for (const proto::Policy::Rule& rule : message.rules()) {
    rules.push_back({.pattern = rule.pattern(), .access = access_numbered(rule.access())});
  }
  return {std::move(rules), access_numbered(message.otherwise()), message.read_only()};
}

void Policy::fill(proto::Policy& message) const {
  for (const Rule& rule : rules_) {
    proto::Policy::Rule& added = *message.add_rules();
    added.set_pattern(rule.pattern);
    added.set_access(std::to_underlying(rule.access));
  }
  message.set_otherwise(std::to_underlying(otherwise_));
  message.set_read_only(read_only_);
}

bool Policy::operator==(const Policy& other) const {
  return rules_ == other.rules_ && otherwise_ == other.otherwise_ && read_only_ == other.read_only_;
}

Clearance Policy::below(const Clearance& directory, std::string_view name, bool is_directory) const {
  Clearance child{.is_directory = is_directory, .verdict = directory.verdict};
  const std::string text(directory.marks.empty() ? std::string_view() : name);
  const std::string_view original = without_conflict_marks(text);
  for (const std::uint32_t mark : directory.marks) {
    if (mark >= steps_.size()) {
      continue;
    }
    const Step& step = steps_[mark];
    const bool matches =
        fnmatch(step.glob.c_str(), text.c_str(), 0) == 0 ||
        (original != text && fnmatch(step.glob.c_str(), std::string(original).c_str(), 0) == 0);
    if (matches && step.is_last) {
      child.verdict = std::max(child.verdict, step.access);
    }
    if (is_directory && step.at_any_depth) {
      child.marks.push_back(mark);
    }
    if (is_directory && matches && !step.is_last) {
      child.marks.push_back(mark + 1);
    }
  }
  settle(child);
  return child;
}

/// Leaves only the marks that can still matter, so that places under the same rules compare equal.
void Policy::settle(Clearance& clearance) const {
  std::vector<std::uint32_t>& marks = clearance.marks;
  std::erase_if(marks, [&](std::uint32_t mark) { return steps_[mark].access <= clearance.verdict; });
  std::ranges::sort(marks);
  marks.erase(std::ranges::unique(marks).begin(), marks.end());
  clearance.access = clearance.verdict == Access::kUnsaid ? otherwise_ : clearance.verdict;
  const bool leads_to_more =
      std::ranges::any_of(marks, [&](std::uint32_t mark) { return steps_[mark].access != Access::kNone; });
  if (clearance.access == Access::kNone ? leads_to_more : read_only_) {
    clearance.access = Access::kRead;
  }
}

bool Policy::may_hide(const Clearance& directory) const {
  return (directory.verdict == Access::kUnsaid ? otherwise_ : directory.verdict) == Access::kNone ||
         std::ranges::any_of(directory.marks,
                             [&](std::uint32_t mark) { return steps_[mark].access == Access::kNone; });
}

Result<void> Policy::check(const proto::Operation& operation, const FindClearance& find) const {
  if (operation.has_create()) {
    return check_name(operation.create().parent(), operation.create().name(), find);
  }
  if (operation.has_link()) {
    HITHER_TRY(check_inode(operation.link().inode(), find));
    return check_name(operation.link().parent(), operation.link().name(), find);
  }
  if (operation.has_remove()) {
    return check_name(operation.remove().parent(), operation.remove().name(), find);
  }
  if (!operation.has_rename()) {
    // The getter of a kind that is not set gives zeros.
    return check_inode(operation.set_attributes().inode() | operation.set_extended_attribute().inode() |
                           operation.write().inode(),
                       find);
  }
  const proto::Rename& rename = operation.rename();
  HITHER_TRY(check_name(rename.parent(), rename.name(), find));
  HITHER_TRY(check_name(rename.new_parent(), rename.new_name(), find));
  HITHER_TRY(check_move(rename.inode(), rename.new_parent(), rename.new_name(), find));
  return rename.exchange() ? check_move(rename.victim().inode(), rename.parent(), rename.name(), find)
                           : Result<void>();
}

Result<void> Policy::check_name(std::uint64_t directory, std::string_view name,
                                const FindClearance& find) const {
  const std::optional<Clearance> above = find(InodeId{directory});
  return above ? check_writable(below(*above, name, false).access) : Result<void>();
}

Result<void> Policy::check_move(std::uint64_t inode, std::uint64_t directory, std::string_view name,
                                const FindClearance& find) const {
  const std::optional<Clearance> here = inode == 0 ? std::nullopt : find(InodeId{inode});
  const std::optional<Clearance> above = find(InodeId{directory});
  if (!here || !above || !here->is_directory) {
    return {};
  }
  const Clearance there = below(*above, name, true);
  if (!std::ranges::includes(there.marks, here->marks)) {
    return fail(EACCES, "the server's policy has rules for what lies in that folder, so it cannot be moved");
  }
  return there.marks == here->marks
             ? Result<void>()
             : fail(EXDEV, "the server's policy has more rules for that place; copy the folder instead");
}

Result<void> check_writable(Access access) {
  if (access == Access::kNone) {
    return fail(EACCES, "the server denies this client that path; ask its operator");
  }
  return access == Access::kRead ? fail(EROFS, "this client may only read there; ask the server's operator")
                                 : Result<void>();
}

}  // namespace hither::fs
