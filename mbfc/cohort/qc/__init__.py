"""Quality control: the table and the report on which a study is checked."""
