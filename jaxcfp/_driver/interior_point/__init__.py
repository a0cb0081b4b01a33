"""When the interior point is used, when it stops, and what it has then found."""
