#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace hither::cli {

using Row = std::vector<std::string>;

/// A line a row, in columns, whatever bytes the cells hold. `alignment` has a '<' or a '>' for each cell of a
/// row.
std::string format_table(std::string_view alignment, std::vector<Row> rows);

}  // namespace hither::cli
