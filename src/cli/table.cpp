#include "cli/table.h"

#include <algorithm>

#include "base/text.h"

namespace hither::cli {

std::string format_table(std::string_view alignment, std::vector<Row> rows) {
  std::vector<std::size_t> widths(alignment.size());
  for (Row& row : rows) {
    std::ranges::transform(row, row.begin(), [](const std::string& cell) { return one_line(cell); });
    std::ranges::transform(row, widths, widths.begin(), [](const std::string& cell, std::size_t width) {
      return std::max(cell.size(), width);
    });
  }
  std::string text;
  for (const Row& row : rows) {
    for (std::size_t column = 0; column < widths.size(); ++column) {
      const std::size_t padding = widths[column] - row.at(column).size();
      const bool to_right = alignment[column] == '>';
      text.append(to_right ? padding : 0, ' ').append(row[column]);
      text += column + 1 == widths.size() ? "\n" : std::string(2 + (to_right ? 0 : padding), ' ');
    }
  }
  return text;
}

}  // namespace hither::cli
