#pragma once

#include <span>
#include <string_view>

#include "preload/hook.h"

namespace hither::preload {

/// A local program or library, which may be anything but ELF. Nothing in it is trusted.
class ElfFile {
 public:
  explicit ElfFile(const char* path);
  ElfFile(const ElfFile&) = delete;
  ElfFile& operator=(const ElfFile&) = delete;
  ~ElfFile();

  /// Of opening it, or 0.
  [[nodiscard]] int error() const { return error_; }
  [[nodiscard]] std::string_view bytes() const { return bytes_; }

  /// Whether it runs with no dynamic loader, and is not one itself.
  [[nodiscard]] bool is_static() const;

  /// Visits the texts of the dynamic entries with that DT_* tag.
  void visit(long tag, Callback<void(std::string_view)> visit) const;

 private:
  /// Empty if there is none of that PT_* type. With an address, only the one that holds it, from there on.
  [[nodiscard]] std::string_view segment(unsigned type, std::uint64_t address = 0) const;

  int error_ = 0;
  std::string_view bytes_;
};

}  // namespace hither::preload
